"""`cmbmerge check`: what a run of a configuration would do, once its files have been read."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from cmbmerge.config import ChannelSettings, Config, load_config
from cmbmerge.config.fields import File
from cmbmerge.config.section import Section
from cmbmerge.errors import CmbmergeError, InputError
from cmbmerge.ingest.channels import ingest
from cmbmerge.ingest.correlations import load_correlations
from cmbmerge.ingest.foregrounds import load_foregrounds
from cmbmerge.ingest.settings import consistency_options, load_spectrum
from cmbmerge.ingest.sources import blaming
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import DataSet
from cmbmerge.model.pixels import HealpixPixels, Pixels
from cmbmerge.model.spectra import band_limit
from cmbmerge.simulation.campaign import simulate_channel
from cmbmerge.solvers.planning import Size, choose_solver, size_of, solver_bytes


@dataclass(frozen=True)
class _Outline:
    """What is kept of a channel, so that a campaign need not fit in memory."""

    size: Size
    members: tuple[Size, ...]
    footprint: Pixels
    line: tuple[str, ...]
    warnings: tuple[str, ...]


def check(path: str | Path, overrides: Mapping[str, Any] | None = None) -> str:
    """The channels, pairs, solvers and memory of a run. The error lists every faulty file.

    Nothing is downloaded, and nothing is written to `output`.
    """
    config, faults = load_config(path, overrides), []
    outlines = _read_everything(config, faults)
    if faults:
        lines = [f"  {fault}" for fault in dict.fromkeys(faults)]
        raise InputError("\n".join([f"{path} names files that cannot be used:", *lines]))
    waiting = [f"Not checked, as it is still to be downloaded: {url}" for url in _absent(config)]
    warnings = [f"Warning: {name}: {w}" for name, o in outlines.items() for w in o.warnings]
    heading = ("channel", "band", "data", "pixels", "beam", "noise (uK)", "combined")
    parts = [
        _table(heading, [outline.line for outline in outlines.values()]),
        _table(("pair", "overlap", "solver", "memory"), list(_pairs(config, outlines))),
        _table(("map", "channels", "solver", "memory"), list(_maps(config, outlines))),
        "\n".join([*warnings, *waiting]),
        f"{path} is valid. Results would go to {config.output}.",
    ]
    return "\n\n".join(part for part in parts if part)


def _absent(section: Section | None) -> list[str]:
    files = section.find(File) if section else []
    return list(dict.fromkeys(f.url for f in files if f.url and not Path(f.path).is_file()))


@contextmanager
def _noting(faults: list[str]) -> Iterator[None]:
    try:
        yield
    except CmbmergeError as error:
        faults.append(str(error))


def _read_everything(config: Config, faults: list[str]) -> dict[str, _Outline]:
    outlines, linked, cl = {}, {}, None
    with _noting(faults):
        cl = None if _absent(config.spectrum) else load_spectrum(config)
    with _noting(faults):
        if not _absent(config.consistency):
            consistency_options(config)
    for component in (part for part in config.components if not _absent(part)):
        with _noting(faults):
            load_foregrounds([component])
    sharing = {name for link in config.noise_correlations for name in link.between}
    for name, settings in config.channels.items():
        if _absent(settings) or (settings.simulate and (cl is None or _absent(config.simulation))):
            continue
        with _noting(faults):
            dataset = _ingested(settings, config)
            with blaming(settings.place):
                channel = dataset.as_channel()
            outlines[name] = _outline(settings, dataset, channel)
            if name in sharing:
                linked[name] = dataset
            if cl is not None:
                band_limit(cl, [channel], config.lmax)
    with _noting(faults):
        if not any(_absent(link) for link in config.noise_correlations):
            load_correlations(config, linked)
    return outlines


def _ingested(settings: ChannelSettings, config: Config) -> DataSet:
    if settings.simulate is None:
        return ingest(settings)
    with TemporaryDirectory() as folder:
        path = Path(folder, "simulated.fits")
        simulate_channel(settings, config, path)
        return ingest(settings.model_copy(update={"file": File(path=str(path))}))


def _outline(settings: ChannelSettings, dataset: DataSet, channel: Channel) -> _Outline:
    pixels, response = channel.pixels, channel.response
    grid = "flat" if pixels.area else "points"
    grid = f"nside {pixels.nside}" if isinstance(pixels, HealpixPixels) else grid
    variance = channel.noise.diagonal()
    line = (
        settings.name,
        settings.band,
        f"{channel.size:,}",
        f"{grid}, {pixels.frame}{'' if response.matrix is None else ', response matrix'}",
        f"{response.beam.width_arcmin:.4g}'",
        "fit"
        if settings.fits_noise
        else f"{variance.min() ** 0.5:.3g} to {variance.max() ** 0.5:.3g}",
        "yes" if settings.combine else "no",
    )
    return _Outline(
        size=size_of(response),
        members=tuple(size_of(member.response) for member in dataset.channels),
        footprint=_coarse(pixels),
        line=line,
        warnings=tuple(channel.provenance.get("warnings", ())),
    )


def _coarse(pixels: Pixels) -> Pixels:
    """The cells of about two degrees that hold any of these pixels, if those are smaller."""
    grid = HealpixPixels(nside=32, frame="galactic")
    if pixels.area > grid.area / 2:
        return pixels
    cells = np.unique(grid.cells_at(pixels.sample(500_000).vectors()))
    return HealpixPixels(nside=32, frame="galactic", index=cells)


def _pairs(config: Config, outlines: dict[str, _Outline]) -> Iterator[tuple[str, ...]]:
    for a, b in config.pairs:
        if a not in outlines or b not in outlines:
            yield (f"{a} - {b}", "?", "?", "?")
            continue
        fine, coarse = sorted((outlines[a].footprint, outlines[b].footprint), key=lambda p: p.area)
        shared = np.count_nonzero(coarse.rows_at(fine) >= 0) * fine.area / (4 * np.pi)
        overlap = f"{100 * shared:.2g}% of the sky".replace("1e+02", "100") if shared else "none"
        yield (f"{a} - {b}", overlap, *_cost(config, [outlines[a].size, outlines[b].size]))


def _maps(config: Config, outlines: dict[str, _Outline]) -> Iterator[tuple[str, ...]]:
    bands = config.combined_bands
    everything = [name for names in bands.values() for name in names]
    for product, names in (bands | {"cmb": everything} if bands else {}).items():
        sizes = [size for name in names if name in outlines for size in outlines[name].members]
        known = outlines.keys() >= set(names)
        yield (product, str(len(names)), *(_cost(config, sizes) if known else ("?", "?")))


def _cost(config: Config, sizes: Sequence[Size]) -> tuple[str, str]:
    needed = solver_bytes(config.solver, sizes, config.lmax)
    return choose_solver(config.solver, sizes), f"{needed / 1e9:,.1f} GB"


def _table(heading: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> str:
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in (heading, *rows))
    return "\n".join(lines) if rows else ""

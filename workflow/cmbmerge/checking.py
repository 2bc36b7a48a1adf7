"""`cmbmerge check`: what a run of a configuration would do, once its files have been read."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cmbmerge.arrays import Vector
from cmbmerge.config import ChannelSettings, Config, load_config
from cmbmerge.config.fields import File
from cmbmerge.config.section import Section
from cmbmerge.consistency.choice import plan_pair
from cmbmerge.consistency.difference import NothingToTestError
from cmbmerge.consistency.options import Options
from cmbmerge.consistency.pair import overlap
from cmbmerge.errors import CmbmergeError, InputError
from cmbmerge.ingest.channels import ingest
from cmbmerge.ingest.correlations import load_correlations
from cmbmerge.ingest.foregrounds import load_foregrounds
from cmbmerge.ingest.settings import consistency_options, load_spectrum
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import DataSet, check_distinct
from cmbmerge.model.pixels import HealpixPixels
from cmbmerge.model.spectra import band_limit, lcdm_spectrum
from cmbmerge.simulation.campaign import simulate_channel
from cmbmerge.solvers.planning import Size, choose_solver, size_of, solver_bytes

Row = tuple[str, ...]
_HELD = 60_000_000  # numbers that stay in memory; other channels are read again for each pair


def check(path: str | Path, overrides: Mapping[str, Any] | None = None) -> str:
    """The channels, pairs, solvers and memory of a run. The error lists every fault found.

    Nothing is downloaded, and nothing is written to `output`.
    """
    config = load_config(path, overrides)
    survey = _Survey(config)
    tables = [
        _table(
            ("channel", "band", "data", "pixels", "beam", "noise (uK)", "combined"),
            survey.channels(),
        ),
        _table(("pair", "method", "solver", "memory"), survey.pairs()),
        _table(("map", "channels", "solver", "memory"), survey.maps()),
    ]
    if survey.faults:
        lines = [f"  {fault}" for fault in dict.fromkeys(survey.faults)]
        raise InputError("\n".join([f"{path} cannot be run with these files:", *lines]))
    waiting = [f"Not checked, as it is still to be downloaded: {url}" for url in _absent(config)]
    verdict = f"{path} is valid. Results would go to {config.output}."
    parts = [*tables, "\n".join([*survey.warnings, *waiting]), verdict]
    return "\n\n".join(part for part in parts if part)


class _Survey:
    """Reads what a run would read, and notes each fault rather than stopping at it."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.faults: list[str] = []
        self.warnings: list[str] = []
        self.sizes: dict[str, list[Size]] = {}
        self.held: dict[str, DataSet] = {}
        self.cl: Vector = lcdm_spectrum()
        self.options = Options()
        with self._noting():
            self.cl = self.cl if _absent(config.spectrum) else load_spectrum(config)
        with self._noting():
            if not _absent(Config.from_json(config.subset("consistency"))):
                self.options = consistency_options(config)
        for component in (part for part in config.components if not _absent(part)):
            with self._noting():
                load_foregrounds([component])

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except CmbmergeError as error:
            self.faults.append(str(error))

    def _dataset(self, name: str) -> DataSet:
        return self.held.get(name) or _ingested(self.config.channels[name], self.config)

    def channels(self) -> Iterator[Row]:
        config = self.config
        for name, settings in config.channels.items():
            sky = _absent(config.simulation) + _absent(config.spectrum)
            if _absent(settings) or (settings.simulate and sky):
                continue
            with self._noting():
                dataset = self._dataset(name)
                channel = dataset.as_channel()
                band_limit(self.cl, [channel], config.lmax)
                self.sizes[name] = [size_of(member.response) for member in dataset.channels]
                if sum(s.numbers for key in (*self.held, name) for s in self.sizes[key]) < _HELD:
                    self.held[name] = dataset
                doubts = channel.provenance.get("warnings", ())
                self.warnings += [f"Warning: {name}: {doubt}" for doubt in doubts]
                yield _channel_row(settings, channel)
        with self._noting():
            if not any(map(_absent, config.noise_correlations)):
                sharing = {name for link in config.noise_correlations for name in link.between}
                load_correlations(
                    config, {n: self._dataset(n) for n in sharing & self.sizes.keys()}
                )

    def pairs(self) -> Iterator[Row]:
        for pair in self.config.pairs:
            links = self.config.correlations_among(pair)
            known = self.sizes.keys() >= set(pair) and not any(map(_absent, links))
            with self._noting():
                yield (" - ".join(pair), *(self._plan(pair) if known else "???"))

    def _plan(self, pair: tuple[str, str]) -> Row:
        datasets = {name: self._dataset(name) for name in pair}
        for first in datasets[pair[0]].channels:
            for second in datasets[pair[1]].channels:
                check_distinct(first, second)
        a, b = (dataset.as_channel() for dataset in datasets.values())
        cl = band_limit(self.cl, [a, b], self.config.lmax)
        if not overlap(a.response, b.response, len(cl) - 1):
            if pair in self.config.consistency.compare:
                raise InputError(
                    f"consistency.compare: {a.name} and {b.name} do not overlap on the sky. "
                    "Check their `frame` and `cuts`."
                )
            return "no overlap", "", ""
        try:
            plan = plan_pair(a, b, cl, load_correlations(self.config, datasets), self.options)
        except NothingToTestError:
            return "too little overlap", "", ""
        return str(plan.method), plan.solver, _gigabytes(plan.memory_bytes(len(cl) - 1))

    def maps(self) -> Iterator[Row]:
        config, bands = self.config, self.config.combined_bands
        everything = [name for names in bands.values() for name in names]
        for product, names in (bands | {"cmb": everything} if bands else {}).items():
            if not self.sizes.keys() >= set(names):
                yield product, str(len(names)), "?", "?"
                continue
            sizes = [size for name in names for size in self.sizes[name]]
            memory = _gigabytes(solver_bytes(config.solver, sizes, config.lmax))
            yield product, str(len(names)), choose_solver(config.solver, sizes), memory


def _absent(section: Section | None) -> list[str]:
    """The URLs of the files that are still to be downloaded."""
    files = section.find(File) if section else []
    return list(dict.fromkeys(f.url for f in files if f.url and not Path(f.path).is_file()))


def _ingested(settings: ChannelSettings, config: Config) -> DataSet:
    if settings.simulate is None:
        return ingest(settings)
    with TemporaryDirectory() as folder:
        path = Path(folder, "simulated.fits")
        simulate_channel(settings, config, path)
        return ingest(settings.model_copy(update={"file": File(path=str(path))}))


def _channel_row(settings: ChannelSettings, channel: Channel) -> Row:
    pixels, response, variance = channel.pixels, channel.response, channel.noise.diagonal()
    grid = "flat" if pixels.area else "points"
    grid = f"nside {pixels.nside}" if isinstance(pixels, HealpixPixels) else grid
    extremes = dict.fromkeys(f"{value**0.5:.3g}" for value in (variance.min(), variance.max()))
    return (
        settings.name,
        settings.band,
        f"{channel.size:,}",
        f"{grid}, {pixels.frame}{'' if response.matrix is None else ', response matrix'}",
        f"{response.beam.width_arcmin:.4g}'",
        "fit" if settings.fits_noise else " to ".join(extremes),
        "yes" if settings.combine else "no",
    )


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB"


def _table(heading: Row, body: Iterator[Row]) -> str:
    rows: Sequence[Row] = [heading, *body]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines) if len(rows) > 1 else ""

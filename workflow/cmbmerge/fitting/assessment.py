"""After a merge: how well the model describes the data, the weights, and the foregrounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from cmbmerge.combination.problem import Problem
from cmbmerge.combination.scales import by_scale
from cmbmerge.combination.settings import Settings
from cmbmerge.errors import InputError
from cmbmerge.fitting.foregrounds import ONE_BAND
from cmbmerge.fitting.goodness import Goodness, Leftover, Residual, band_of, goodness
from cmbmerge.fitting.maps import band_count
from cmbmerge.fitting.uncertainty import UNCERTAINTY
from cmbmerge.model import harmonics
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import DataSet, SkyMap
from cmbmerge.model.foregrounds import Foreground

FORMAT = 1

_SIGNIFICANT = 4.0  # sigma
_POOR_CELL = 2.0  # the factor in power by which a band and scale must be off to be warned of
_POOR_TOTAL = 1.3  # and that in chi-square
_POOR_LEFTOVER = 0.75  # of the expected error; this much raises the true one by a quarter


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """`maps` are the components at their reference frequencies, as the CMB map's beam sees them."""

    components: list[dict[str, Any]]
    weights: dict[str, Any]
    goodness: dict[str, list[Residual]]
    leftover: Leftover | None
    chi2: float | None
    dof: int | None
    notes: list[str]
    warnings: list[str]
    maps: dict[str, SkyMap]

    def to_json(self) -> dict[str, Any]:
        content = {"format": FORMAT, **asdict(replace(self, maps={}))}
        return {key: value for key, value in content.items() if key != "maps"}


def assess(dataset: DataSet, settings: Settings) -> Assessment:
    """Assess a data set that was merged with `settings`."""
    if dataset.map is None:
        raise InputError(f"{dataset.name} has no map yet. Combine it first.")
    several = band_count(dataset.channels) > 1
    found = goodness(dataset, settings.spectrum, settings.lmax) if several else Goodness({}, None)
    chi2, dof = dataset.map.details.get("chi2"), dataset.map.details.get("dof")
    notes = [] if several or dataset.foregrounds else [ONE_BAND]
    if several and not found.residuals:
        notes.append("The fit cannot be shown by band and scale: that takes maps that overlap.")
    return Assessment(
        components=[_summary(part) for part in dataset.foregrounds],
        weights=_weights(dataset),
        goodness=found.residuals,
        leftover=found.leftover,
        chi2=chi2,
        dof=dof,
        notes=notes,
        warnings=_warnings(found, chi2, dof, bool(dataset.foregrounds)) if several else [],
        maps=_foreground_maps(dataset, dataset.map, settings),
    )


def _summary(part: Foreground) -> dict[str, Any]:
    profile, emission = part.profile, part.emission
    spectral = ("index", "temperature_k", "peak_ghz", "width")
    position = "uniform" if not profile else "latitude" if profile.template is None else "template"
    return {
        "name": part.name,
        "law": emission.law,
        "reference_ghz": part.reference_ghz,
        "amplitude": part.amplitude,
        "slope": part.slope,
        "index_scatter": 1 / part.coherence,
        "position": position,
        **{key: getattr(emission, key) for key in spectral if getattr(emission, key)},
    }


def _weights(dataset: DataSet) -> dict[str, Any]:
    scales = by_scale(dataset)
    bands = np.array([band_of(channel) for channel in dataset.channels])
    sums = {
        str(b): scales.weights[:, bands == b].sum(axis=1).tolist() for b in dict.fromkeys(bands)
    }
    return {"ell": scales.ell.tolist(), "bands": sums}


def _warnings(found: Goodness, chi2: float | None, dof: int | None, modelled: bool) -> list[str]:
    causes = {sign: _excess(found.residuals, sign) for sign in (1, -1)}
    causes[1] += _total(chi2, dof, 1)
    if not found.residuals:  # smoothed noise lowers chi-square harmlessly, by its white floor
        causes[-1] += _total(chi2, dof, -1)
    left = found.leftover
    if left and left.sigma > _SIGNIFICANT and left.rms_uk > _POOR_LEFTOVER * left.error_uk:
        causes[1].append(
            f"about {left.rms_uk:.2g} uK rms of the cleaned sky correlates with the differences "
            f"between the bands, where the model expects a whole error of {left.error_uk:.2g} uK"
        )
    model = "The foreground model" if modelled else "Noise alone"
    mend = "mask the brightest sky" if modelled else "model the foregrounds"
    warnings = []
    if causes[1]:
        warnings.append(
            f"{model} does not describe the data: {'; '.join(causes[1])}. The map may hold "
            f"foregrounds beyond its SIGMA. Check gains, beams and noise levels, or {mend}."
        )
    if causes[-1]:
        warnings.append(
            f"The bands differ by less than expected: {'; '.join(causes[-1])}. SIGMA may be too "
            "large, and the weights not the best. Check the noise levels and any fixed amplitudes."
        )
    return warnings


def _excess(residuals: dict[str, list[Residual]], sign: int) -> list[str]:
    """A phrase for each band whose residual is much too large (`sign` 1) or too small (-1)."""
    phrases = []
    for band, cells in residuals.items():
        poor = [c for c in cells if sign * c.sigma > _SIGNIFICANT and c.ratio**sign > _POOR_CELL]
        if poor:
            worst = max(poor, key=lambda cell: cell.ratio**sign)
            phrases.append(
                f"the residual of band {band} has {worst.ratio:.3g} times the expected power at "
                f"l = {worst.lmin} to {worst.lmax}"
            )
    return phrases


def _total(chi2: float | None, dof: int | None, sign: int) -> list[str]:
    if not chi2 or not dof or chi2 < 0:
        return []
    sure = sign * (chi2 - dof) > _SIGNIFICANT * np.sqrt(2 * dof)
    poor = sure and (chi2 / dof) ** sign > _POOR_TOTAL
    return [f"chi-square is {chi2 / dof:.3g} per degree of freedom"] if poor else []


def _foreground_maps(dataset: DataSet, sky: SkyMap, settings: Settings) -> dict[str, SkyMap]:
    """Each component's Wiener estimate: its covariance with the data times N^-1 (y - A x)."""
    if sky.weighted_residual is None or not sky.response.size:
        return {}
    covariance, target = Problem(dataset, settings).covariance, sky.response
    windows, maps = np.column_stack(covariance.windows), {}
    for part in (part for part in dataset.foregrounds if part.name != UNCERTAINTY):
        there = _at_reference(dataset.channels, part)
        weights = part.between([there, *dataset.channels])[0, 1:] * windows
        weights *= part.spatial_spectrum(covariance.lmax)[:, None]
        alms = [
            covariance.to_sky(sky.weighted_residual, c, part.profile)
            for c in range(len(dataset.channels))
        ]
        alm = harmonics.mixed(alms, weights[:, None, :], [covariance.lmax])[0]
        values = target.apply(alm, covariance.frame)
        if part.profile is not None:
            values *= part.profile.on(target.pixels)
        details = {"component": part.name, "frequency_ghz": part.reference_ghz}
        maps[part.name] = SkyMap(response=target, values=values, details=details)
    return maps


def _at_reference(channels: Sequence[Channel], part: Foreground) -> Channel:
    return replace(channels[0], frequency_ghz=part.reference_ghz, bandpass=None)

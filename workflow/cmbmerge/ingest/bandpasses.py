"""A channel's bandpass, and the conventions of it and of the channel's unit, in words."""

from collections.abc import Iterator
from dataclasses import replace

from cmbmerge.config.channels import ChannelSettings
from cmbmerge.files.bandpasses import BandpassFile, read_bandpass_file
from cmbmerge.ingest.sources import blaming
from cmbmerge.model.units import to_uk_cmb

_MEANINGS = {
    "intensity": "the response per unit of intensity",
    "rayleigh_jeans": "the response per unit of Rayleigh-Jeans temperature, and divided by nu^2",
}


def load_bandpass(settings: ChannelSettings) -> BandpassFile | None:
    source = settings.bandpass
    if source is None:
        return None
    with blaming("bandpass"):
        return read_bandpass_file(
            source.file.path,
            **source.options,
            convention=source.convention,
            rj_convention=source.rj_convention,
            frequency_ghz=settings.frequency_ghz,
        )


def conventions(file: BandpassFile, settings: ChannelSettings, unit: str) -> Iterator[str]:
    """A sentence for the table, and one for the unit if its meaning depends on the band."""
    source, frequency, bandpass = settings.bandpass, settings.frequency_ghz, file.bandpass
    assert source is not None and frequency is not None
    if source.convention:
        why = "as it was set"
    elif file.origin:
        why = f"as the file is recognized as {file.origin.name}'s"
    else:
        why = "by default; ACT's, WMAP's and LFI's tables need `rayleigh_jeans`"
    low, high = bandpass.edges_ghz
    yield (
        f"The bandpass, {low:.4g} to {high:.4g} GHz, is read as {_MEANINGS[file.convention]} "
        f"(`convention: {file.convention}`, {why})."
    )
    intensity = f"the intensity at {frequency:g} GHz of a source with nu I_nu constant"
    if unit.endswith("Jy/sr"):
        yield f"{unit} is taken as {intensity}, as for IRAS and Planck."
    elif unit.endswith("_RJ"):
        flat = bandpass.rj_convention == "flat"
        other = replace(bandpass, rj_convention="planck" if flat else "flat")
        change = to_uk_cmb(unit, frequency, other) / to_uk_cmb(unit, frequency, bandpass) - 1
        meaning = "a temperature that is flat across the band" if flat else intensity
        yield (
            f"{unit} is taken to give {meaning} (`rj_convention: {bandpass.rj_convention}`). "
            f"`rj_convention: {other.rj_convention}` would change the data by {change:+.1%}."
        )


def nominal_doubts(file: BandpassFile, frequency_ghz: float | None, unit: str) -> Iterator[str]:
    """Planck's intensities hold at the frequency that names the band, not at an effective one."""
    nominal = file.origin.nominal_ghz if file.origin else None
    if nominal is None or frequency_ghz is None:
        return
    change = to_uk_cmb(unit, frequency_ghz, file.bandpass) / to_uk_cmb(unit, nominal, file.bandpass)
    if abs(change - 1) > 1e-3:
        yield (
            f"Planck's {unit} refer to {nominal:g} GHz, but `frequency_ghz` is {frequency_ghz:g}, "
            f"which changes the data by {change - 1:+.1%}. For Planck's own maps, set {nominal:g}."
        )

from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units
from astropy.modeling.physical_models import BlackBody

from cmbmerge.errors import InputError
from cmbmerge.model.foregrounds import Emission, Foreground
from cmbmerge.model.units import Bandpass, to_uk_cmb


def tuned(ghz, bandpass=None):
    return SimpleNamespace(frequency_ghz=ghz, bandpass=bandpass)


def component(coherence=np.inf, **emission):
    return Foreground(
        name="f",
        emission=Emission(**emission),
        reference_ghz=30,
        amplitude=1,
        slope=-3,
        coherence=coherence,
    )


def per_cmb_microkelvin(ghz):
    """dB/dT in MJy/sr, by a finite difference of astropy's Planck law."""
    warm, cold = (BlackBody((2.7255 + dt) * units.K)(ghz * units.GHz) for dt in (1e-4, -1e-4))
    return (warm - cold).to_value("MJy/sr") / 200


@pytest.mark.parametrize("ghz", [23, 143, 545])
def test_units_follow_the_planck_law(ghz):
    rj = (1 * units.mK).to_value("MJy/sr", units.brightness_temperature(ghz * units.GHz))
    assert to_uk_cmb("MJy/sr", ghz) == pytest.approx(1 / per_cmb_microkelvin(ghz), 1e-6)
    assert to_uk_cmb("mK_RJ", ghz) == pytest.approx(rj / per_cmb_microkelvin(ghz), 1e-6)
    assert to_uk_cmb("K_CMB", None) == 1e6


def test_a_scattered_index_gives_the_coherence_one_over_delta(rng):
    ghz, delta = np.array([20.0, 30, 60]), 0.3
    spectra = (ghz / 30) ** (delta * rng.standard_normal((400_000, 1)))
    moments = spectra.T @ spectra
    between = component(1 / delta, law="power_law", index=-3).between([tuned(f) for f in ghz])
    measured, modelled = (
        m / np.sqrt(np.outer(m.diagonal(), m.diagonal())) for m in (moments, between)
    )
    assert modelled == pytest.approx(measured, abs=1e-3)


def test_dust_through_a_bandpass_is_the_ratio_of_integrals():
    ghz = np.linspace(120, 170, 200)
    dust = component(law="modified_blackbody", index=1.6, temperature_k=20)
    intensity = (BlackBody(20 * units.K)(np.append(ghz, 30) * units.GHz)).value * np.append(
        ghz, 30
    ) ** 1.6
    one_rj = (1 * units.uK).to_value("MJy/sr", units.brightness_temperature(30 * units.GHz))
    expected = np.trapezoid(intensity[:-1] / intensity[-1] * one_rj) / np.trapezoid(
        per_cmb_microkelvin(ghz)
    )
    assert dust.response(tuned(143, Bandpass(ghz, np.ones(200)))) == pytest.approx(expected, 1e-6)


def test_free_free_falls_with_the_known_index():
    low, high = Emission(law="free_free", temperature_k=7000).brightness(np.array([23.0, 61]))
    assert np.log(high / low) / np.log(61 / 23) == pytest.approx(-2.13, abs=0.015)


def test_a_tabulated_spectrum_is_interpolated_but_not_extrapolated():
    table = Emission(law="table", table=np.array([[10.0, 1], [100, 1e-3]]))
    assert table.brightness(np.array([20.0])) == pytest.approx(2.0**-3)
    with pytest.raises(InputError, match="covers 10 to 100 GHz"):
        table.brightness(np.array([143.0]))

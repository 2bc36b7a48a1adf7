"""Planted faults and slips are found, and named."""

import json
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

from cmbmerge.consistency import ChannelResult, Options, PairResult, against_noise, compare
from cmbmerge.errors import InputError
from cmbmerge.model.spectra import lcdm_spectrum
from pair_cases import CL, FAULTS, LMAX, equal_pair, faulty, unequal_pair
from skies import disc, draw_sky, make_channel
from surveys import Healpix, Survey, cap, observed

QUICK = Options(lmax=LMAX, scale_edges=(), scan=(), simulations=16)
METHODS = [{}, {"method": "transfer"}, {"method": "eigenmodes"}, {"solver": "matrix_free"}]


@pytest.mark.parametrize("settings", METHODS)
@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_found(rng, fault, settings):
    sky = draw_sky(rng, LMAX)
    a = make_channel("a", rng, 0 * sky, 8, 900, 2, disc(8, 0, 20, 45), (0, 1))
    b = make_channel("b", rng, sky, 16, 480, 4, disc(16, 0, 20, 50), (0,))
    a = replace(a, data=a.data + faulty(sky, fault, 2.0, rng)[a.pixels.cells])
    result = compare(a, b, CL, options=replace(QUICK, **settings))
    assert result.consistent is False
    assert result.suspect is None
    if fault in ("gain", "pointing", "stripes"):
        assert result.calibration.mends is (fault == "gain")


@pytest.mark.parametrize("settings", [{}, {"solver": "matrix_free"}])
@pytest.mark.parametrize("make", [equal_pair, unequal_pair])
@pytest.mark.parametrize(("name", "factor"), [("a", 1e3), ("b", 1e-3), ("b", 1e6)])
def test_a_ratio_of_a_thousand_is_called_a_unit_mistake(rng, make, settings, name, factor):
    pair = dict(zip("ab", make(rng), strict=True))
    wrong = pair[name]
    pair[name] = replace(wrong, data=wrong.data * factor, noise=wrong.noise.scaled(factor))
    result = compare(*pair.values(), CL, options=replace(QUICK, **settings))
    assert not result.consistent
    assert result.suspect == name
    assert "unit mistake" in result.notes[0]
    assert result.calibration.r == pytest.approx(factor if name == "a" else 1 / factor, rel=0.3)


def test_an_implausible_rms_is_noted(rng):
    a = equal_pair(rng)[0]
    assert against_noise(a, CL, QUICK).notes == ()
    for factor in (1e-3, 1e3):
        wrong = replace(a, data=a.data * factor, noise=a.noise.scaled(factor))
        assert "unit mistake" in against_noise(wrong, CL, QUICK).notes[-1]


def test_a_wrong_sign_gives_a_negative_gain(rng):
    a, b = equal_pair(rng, gain=-1)
    result = compare(a, b, CL, options=replace(QUICK, scan=None))
    assert result.calibration.r == pytest.approx(-1, abs=0.2)
    assert "wrong sign" in " ".join(result.notes)
    assert max(result.scan.r) < 0
    assert min(result.scan.nu) < 3


@pytest.mark.parametrize("slip", ["ordering: nested", "ordering: ring", "frame: equatorial"])
def test_a_misplaced_map_is_diagnosed(rng, slip):
    sky = draw_sky(rng, LMAX)
    seen = hp.Rotator(coord="GC").rotate_alm(sky) if "frame" in slip else sky
    a, b = make_channel("a", rng, sky, 8, 900, 12), make_channel("b", rng, seen, 8, 900, 15)
    if "ordering" in slip:
        b = replace(b, data=hp.reorder(b.data, r2n="nested" in slip, n2r=slip.endswith("ring")))
    result = compare(a, b, CL, options=QUICK)
    assert result.suspect == "b"
    assert f"`{slip}`" in result.notes[0]


def test_unrelated_skies_get_no_diagnosis(rng):
    a, b = (make_channel(name, rng, draw_sky(rng, LMAX), 8, 900, 12) for name in "ab")
    result = compare(a, b, CL, options=QUICK)
    assert (result.consistent, result.suspect) == (False, None)
    assert result.notes[0].startswith("No gain mends")


@pytest.mark.parametrize(
    ("factor", "level"), [(1, "as_stated"), (1.4, "too_high"), (0.7, "too_low")]
)
def test_chi_square_judges_the_stated_noise(rng, factor, level):
    a, b = (replace(channel, noise=channel.noise.scaled(factor)) for channel in equal_pair(rng))
    assert compare(a, b, CL, options=QUICK).noise == level
    fitted = compare(replace(a, fitted_with=("b",)), b, CL, options=QUICK)
    assert fitted.noise == "fitted"
    assert "chi-square is no test" in fitted.notes[-1]


def test_pixels_much_wider_than_the_beam_fail_no_pair(rng):
    surveys = [Survey(Healpix(nside, cap(0, 20, 40)), 60, 1) for nside in (8, 16)]
    result = compare(*observed(surveys, CL, rng)[0], CL, options=Options(lmax=LMAX, scan=()))
    assert (result.consistent, result.noise) == (True, "as_stated")


def test_the_breakdown_and_the_picture_show_where_a_pair_differs(rng):
    a, b = equal_pair(rng, sigma=2)
    stray = make_channel(
        "s", rng, draw_sky(rng, LMAX, 9 * CL * (np.arange(49) >= 13)), 8, 900, 1e-3
    )
    a = replace(a, data=a.data + stray.data[a.pixels.cells])
    result = compare(a, b, CL, options=replace(QUICK, scale_edges=(2, 6, 13, 49)))
    assert result.scales[0].sigma < 3 < 6 < result.scales[2].sigma
    picture = result.difference
    assert np.corrcoef(picture.values, stray.data[picture.response.pixels.cells])[0, 1] > 0.6


def test_no_overlap_and_no_mode_are_not_consistent(rng):
    sky = draw_sky(rng, LMAX)
    north = make_channel("a", rng, sky, 8, 900, 10, np.arange(368))
    south = make_channel("b", rng, sky, 8, 600, 10, np.arange(368, 768))
    apart = compare(north, south, CL, options=QUICK)
    assert apart.consistent is None
    assert "do not overlap" in apart.notes[0]
    with pytest.raises(InputError, match="do not overlap"):
        compare(north, south, CL, options=QUICK, required=True)
    for cuts in ({"lambda_min": 1e9}, {"lambda_min": 30, "lambda_max": 1e-9}):
        result = compare(
            *unequal_pair(rng), CL, options=replace(QUICK, method="eigenmodes", **cuts)
        )
        assert result.consistent is None
        assert "cannot be compared" in result.notes[0]
        assert PairResult.from_json(result.to_json()) == result


def test_the_same_data_twice_are_refused(rng):
    a = equal_pair(rng)[0]
    with pytest.raises(InputError, match="same data"):
        compare(a, replace(a, name="copy"), CL, options=QUICK)


def test_results_survive_json(rng):
    a, b = unequal_pair(rng, gain=1.7)
    for solver in ("dense", "matrix_free"):
        options = Options(lmax=LMAX, solver=solver, simulations=8)
        for result, kind in (
            (compare(a, b, CL, options=options), PairResult),
            (against_noise(a, CL, options), ChannelResult),
        ):
            assert (
                kind.from_json(json.loads(json.dumps(result.to_json(), allow_nan=False))) == result
            )


def test_a_low_lmax_does_not_falsify_the_null(rng):
    sky = draw_sky(rng, 100)
    a = make_channel("a", rng, sky, 8, 900, 10, disc(8, 0, 20, 35), (0,))
    b = make_channel("b", rng, sky, 16, 120, 1, disc(16, 0, 20, 35), (0,))
    result = compare(a, b, lcdm_spectrum(), options=replace(QUICK, lmax=16))
    assert result.details["lmax"] > 64
    assert result.consistent
    assert result.calibration.r == pytest.approx(1, abs=0.3)

import json

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from cmbmerge.files.beams import read_beam
from cmbmerge.files.map_writer import write_map
from cmbmerge.files.maps import read_map
from cmbmerge.files.units import map_unit
from cmbmerge.model.beams import Beam
from cmbmerge.model.dataset import SkyMap
from cmbmerge.model.response import Response
from cmbmerge.sphere.frames import to_vectors
from cmbmerge.sphere.pixels import HealpixPixels, Points
from skies import flat_pixels


def written(path, pixels, rng, provenance=None, **keys):
    beam = Beam(table=hp.gauss_beam(np.radians(5), 40))
    sky = SkyMap(
        response=Response(pixels=pixels, beam=beam),
        values=rng.normal(size=pixels.size),
        **{"sigma": rng.uniform(1, 2, pixels.size)} | keys,
    )
    write_map(sky, path, provenance=provenance or {})
    with fits.open(path) as hdus:
        hdus.verify("exception")
    data = read_map(path)
    assert map_unit(data, None) == "uK_CMB"
    assert (data.pixels.frame, data.fwhm_arcmin) == (pixels.frame, pytest.approx(300, rel=1e-6))
    assert np.isfinite(data.values).sum() == pixels.size
    np.testing.assert_array_equal(data.at(pixels), sky.values)
    if sky.sigma is not None:
        np.testing.assert_array_equal(data.column("SIGMA").at(pixels), sky.sigma)
    np.testing.assert_array_equal(read_beam(path).table, beam.table)
    return sky


@pytest.mark.parametrize(("nside", "scheme"), [(4, "IMPLICIT"), (256, "EXPLICIT")])
def test_healpy_opens_a_healpix_map(tmp_path, rng, nside, scheme):
    path, cells = tmp_path / "a.fits", np.arange(5, 90, 3)
    sky = written(path, HealpixPixels(nside=nside, frame="ecliptic", index=cells), rng)
    (values, sigma), header = hp.read_map(path, field=(0, 1), h=True)
    assert (dict(header)["INDXSCHM"], dict(header)["COORDSYS"]) == (scheme, "E")
    np.testing.assert_array_equal(hp.read_map(path), values)
    np.testing.assert_array_equal([values[cells], sigma[cells]], [sky.values, sky.sigma])
    assert np.all(np.delete(values, cells) == hp.UNSEEN)


def test_the_file_says_how_to_read_the_map_and_keeps_text_as_text(tmp_path, rng):
    path, pixels = tmp_path / "a.fits", HealpixPixels(nside=4, frame="galactic")
    provenance = {"name": "é'\nEND     / $(x) \x7f", "long": "a b " * 3000}
    modes = rng.normal(size=(192, 2))
    keys = {"sigma": None, "removed": (0, 1), "unconstrained": modes, "details": {"lmax": 8}}
    sky = written(path, pixels, rng, provenance, **keys)
    with fits.open(path) as hdus:
        assert hdus[1].columns.names == ["TEMPERATURE"]
        assert (hdus[1].header["REMOVED"], hdus[1].header["NUNCONST"]) == ("0,1", 2)
        np.testing.assert_array_equal(hdus["UNCONSTRAINED"].data, modes.T)
        np.testing.assert_allclose(hdus["WINDOW"].data["WINDOW"], sky.response.window(40))
        stored = json.loads("".join(hdus["PROVENANCE"].data["JSON"]))
    assert stored == {"details": {"lmax": 8}, "provenance": provenance}


def test_points(tmp_path, rng):
    lon, lat = rng.uniform(0, 360, 9), rng.uniform(-80, 80, 9)
    pixels = Points(directions=to_vectors(lon, lat, "equatorial"), frame="equatorial")
    written(tmp_path / "a.fits", pixels, rng)
    np.testing.assert_allclose(fits.getdata(tmp_path / "a.fits", 1)["LON"], lon)


@pytest.mark.parametrize("form", ["car", "tan", "zea", "whole sky", "far reference"])
def test_pixell_and_astropy_find_a_flat_map_where_it_was(tmp_path, rng, form):
    enmap = pytest.importorskip("pixell.enmap")
    if form in ("whole sky", "far reference"):
        shape, wcs = enmap.fullsky_geometry(res=np.radians(180 / 21), variant="cc")
        wcs.wcs.crpix[0] += 10 * (form == "far reference")
    else:
        place = {"pos": np.radians([-30, 2]), "shape": (9, 14), "res": np.radians(0.7)}
        shape, wcs = enmap.geometry(**place, proj=form)
    enmap.write_map(str(tmp_path / "in.fits"), enmap.zeros((3, *shape), wcs))
    dec, ra = np.degrees(enmap.posmap(shape, wcs)).reshape(2, -1)
    true = to_vectors(ra, dec, "equatorial")
    pixels = read_map(tmp_path / "in.fits").pixels
    np.testing.assert_allclose(pixels.vectors(), true, atol=1e-10)

    path = tmp_path / "out.fits"
    sky = written(path, pixels.take(slice(3, None)), rng)
    assert read_map(path).pixels.grid == pixels.grid
    result = enmap.read_map(str(path))
    np.testing.assert_array_equal(np.ravel(result), [*[np.nan] * 3, *sky.values])
    dec, ra = np.degrees(result.posmap()).reshape(2, -1)
    np.testing.assert_allclose(to_vectors(ra, dec, "equatorial"), true, atol=1e-10)
    row, column = np.indices(shape).reshape(2, -1)
    found = WCS(fits.getheader(path, "SIGMA")).pixel_to_world(column, row)
    np.testing.assert_allclose(found.galactic.cartesian.xyz.value.T, true, atol=1e-10)


def any_pixels(kind):
    if kind == "points":
        return Points(directions=to_vectors([1, 2, 3], [4, 5, 6], "galactic"), frame="galactic")
    if kind == "flat":
        return flat_pixels("CAR", (5, 7), 2.0)
    return HealpixPixels(nside=kind, frame="galactic", index=np.arange(5, 90, 3))


@pytest.mark.parametrize("kind", [4, 256, "flat", "points"])
def test_every_hdu_has_checksums_that_astropy_confirms(tmp_path, kind):
    for seed in range(5):
        paths, pixels = [tmp_path / name for name in ("a.fits", "b.fits")], any_pixels(kind)
        for path in paths:
            modes = np.ones((pixels.size, 1))
            keys = {"unconstrained": modes} if seed else {"sigma": None}
            written(path, pixels, np.random.default_rng(seed), **keys)
        with fits.open(paths[0]) as hdus:
            assert {(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus} == {(1, 1)}
        assert paths[0].read_bytes() == paths[1].read_bytes()


@pytest.mark.parametrize("nside", [4, 256, 8192])
@pytest.mark.parametrize("table", [None, hp.gauss_beam(np.radians(5), 40)])
def test_the_window_is_long_enough_for_namaster(tmp_path, nside, table):
    response = Response(pixels=any_pixels(nside), beam=Beam(table=table))
    write_map(SkyMap(response=response, values=np.ones(29)), tmp_path / "a.fits", provenance={})
    window = fits.getdata(tmp_path / "a.fits", "WINDOW")["WINDOW"]
    assert window.size >= 3 * nside
    np.testing.assert_allclose(window, response.window(window.size - 1))


@pytest.mark.parametrize("kind", [4, "flat"])
def test_the_header_says_what_kind_of_map_it_is(tmp_path, kind):
    def header(details, **keys):
        pixels = any_pixels(kind)
        sky = SkyMap(response=Response(pixels=pixels), values=np.ones(pixels.size), details=details)
        write_map(sky, tmp_path / "a.fits", provenance={}, **keys)
        return fits.getheader(tmp_path / "a.fits", 0 if kind == "flat" else 1)

    plain, wiener = header({}), header({"filter": "wiener"})
    assert [h[key] for h in (plain, wiener) for key in ("FILTERED", "WIENER")] == [0, 0, 1, 1]
    assert "FREQ" not in plain and header({"frequency_ghz": 22.8})["FREQ"] == 22.8
    assert "uK_CMB" in plain.values() and "uK_CMB" not in header({}, unit=None).values()

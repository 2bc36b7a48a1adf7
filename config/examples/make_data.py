"""Write the small, seeded input files of the examples: python make_data.py [FOLDER].

All of them observe one simulated sky, by sums over a fine map. No part of cmbmerge is used but
its spectrum, so this file also shows how each format is written.
"""

import sys
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from scipy import sparse

from cmbmerge.model.spectra import lcdm_spectrum

Array = Any
FINE, NSIDE, LMAX = 128, 32, 250
CENTRE = (60.0, 45.0)
rng = np.random.default_rng(1999)


def gaussian_field(cl: Array) -> Array:
    ell, m = hp.Alm.getlm(len(cl) - 1)
    real, imaginary = rng.standard_normal((2, ell.size))
    return np.sqrt(cl[ell]) * np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))


def disc(nside: int, radius_deg: float) -> Array:
    return hp.query_disc(nside, hp.ang2vec(*CENTRE, lonlat=True), np.radians(radius_deg))


ALM = gaussian_field(lcdm_spectrum()[: LMAX + 1])
PATCH = disc(NSIDE, 12)
AROUND = np.transpose(hp.pix2vec(FINE, disc(FINE, 35)))
SKY = hp.alm2map(ALM, FINE)[disc(FINE, 35)]


def smoothed_map(fwhm_deg: float, nside: int = NSIDE) -> Array:
    beam = hp.gauss_beam(np.radians(fwhm_deg), LMAX)
    return hp.ud_grade(hp.alm2map(hp.almxfl(ALM, beam), FINE), nside)


def write_patch(path: Path, *columns: Array, names: tuple[str, ...] = ("T",)) -> None:
    maps = np.full((len(columns), 12 * NSIDE**2), hp.UNSEEN)
    maps[:, PATCH] = columns
    hp.write_map(path, maps, coord="G", column_names=names, dtype=float, overwrite=True)


def write_table(path: Path, **columns: Array) -> None:
    np.savetxt(path, np.column_stack(list(columns.values())), "%.10g", header=" ".join(columns))


def axes(lon: float, lat: float, angle_deg: float = 0) -> tuple[Array, Array, Array]:
    """A direction, and the tangents there towards a position angle and 90 degrees further."""
    centre, angle = hp.ang2vec(lon, lat, lonlat=True), np.radians(angle_deg)
    east = hp.ang2vec(lon + 90, 0, lonlat=True)
    north = np.cross(centre, east)
    cos, sin = np.cos(angle), np.sin(angle)
    return centre, cos * north + sin * east, cos * east - sin * north


def stepped(lon: float, lat: float, angle_deg: float, step_deg: float) -> Array:
    centre, along, _ = axes(lon, lat, angle_deg)
    step = np.radians(step_deg)
    return np.ravel(hp.vec2ang(np.cos(step) * centre + np.sin(step) * along, lonlat=True))


def beam(lon: float, lat: float, major: float = 3, minor: float = 3, angle: float = 0) -> Array:
    """The weight of each fine pixel in a Gaussian beam; FWHMs are in degrees."""
    centre, along, across = axes(lon, lat, angle)
    stretch = 1 / np.sinc(np.arccos(np.minimum(AROUND @ centre, 1)) / np.pi)
    x, y = np.degrees(AROUND @ along * stretch), np.degrees(AROUND @ across * stretch)
    weight = 0.5 ** (4 * ((x / major) ** 2 + (y / minor) ** 2))
    return weight / weight.sum()


def pointings(count: int, radius_deg: float = 7) -> tuple[Array, Array]:
    steps = zip(rng.uniform(0, 360, count), radius_deg * np.sqrt(rng.random(count)), strict=True)
    return tuple(np.transpose([stepped(*CENTRE, angle, step) for angle, step in steps]))


def maps(folder: Path) -> None:
    """The reference map, and maps with each kind of noise."""
    signal, size = smoothed_map(3)[PATCH], PATCH.size
    reference, shared = rng.standard_normal((2, size))
    write_patch(folder / "reference.fits", signal + 5 * reference)
    write_patch(folder / "shared.fits", signal + 8 * (0.6 * reference + 0.8 * shared))
    write_patch(folder / "second_season.fits", signal + 6 * rng.standard_normal(size))
    write_patch(folder / "wide.fits", smoothed_map(5)[PATCH] + 4 * rng.standard_normal(size))

    lon, lat = hp.pix2ang(NSIDE, PATCH, lonlat=True)
    covariance = 50 * np.exp(-np.abs(lat[:, None] - lat) / 2) + 36 * np.eye(size)
    noise = np.linalg.cholesky(covariance) @ rng.standard_normal(size)
    write_table(folder / "striped.txt", lon=lon, lat=lat, T=signal + noise)
    np.save(folder / "striped_covariance.npy", covariance)
    twin = signal + 7 * rng.standard_normal(size) + 20 * np.linalg.solve(covariance, noise)
    write_table(folder / "twin.txt", lon=lon, lat=lat, T=twin)
    np.save(folder / "twin_covariance.npy", 49 * np.eye(size) + 400 * np.linalg.inv(covariance))
    np.save(folder / "striped_twin.npy", 20 * np.eye(size))

    ell, area = np.arange(3 * NSIDE + 15), hp.nside2pixarea(NSIDE)
    excess = area * (30 / np.maximum(ell, 1)) ** 2
    sigma = 4 + (lat - lat.min()) / 8
    for name in ("knee", "tabulated"):
        noise = hp.alm2map(gaussian_field(excess), NSIDE)[PATCH] + rng.standard_normal(size)
        write_patch(folder / f"{name}.fits", signal + sigma * noise, sigma, names=("T", "SIGMA"))
    write_table(folder / "noise_spectrum.txt", l=ell, cl=area + excess)

    stripes = np.zeros(12 * NSIDE**2)
    stripes[PATCH] = np.sin(np.radians(lon) * 45)
    hp.write_map(folder / "stripes.fits", stripes, coord="G", dtype=float, overwrite=True)
    faulty = signal + 3 * stripes[PATCH] + 5 * rng.standard_normal(size)
    write_patch(folder / "faint_stripes.fits", faulty)


def matrices(folder: Path) -> None:
    """Differences of pixels of the smoothed map, as a dense and as a sparse response."""
    for name in ("dense", "sparse"):
        count = 120
        columns = np.array([rng.choice(PATCH.size, 2, replace=False) for _ in range(count)])
        entries = np.tile([1.0, -1.0], count), (np.repeat(np.arange(count), 2), columns.ravel())
        matrix = sparse.csr_array(entries, shape=(count, PATCH.size))
        parts = {f"response_{key}": getattr(matrix, key) for key in ("data", "indices", "indptr")}
        np.savez(
            folder / f"{name}.npz",
            y=matrix @ smoothed_map(3)[PATCH] + 6 * rng.standard_normal(count),
            noise=np.full(count, 36.0),
            pixels=PATCH,
            nside=NSIDE,
            **({"response": matrix.toarray()} if name == "dense" else parts),
        )


def time_stream(folder: Path) -> None:
    """Eight scans of 20 samples, with an offset each and noise that drifts."""
    scan, step = np.divmod(np.arange(160), 20)
    lon, lat = CENTRE[0] + (step - 9.5), CENTRE[1] + 1.5 * (scan - 3.5)
    frequency = np.maximum(np.fft.rfftfreq(4096, 0.1), 1 / 16)
    white = np.fft.rfft(rng.standard_normal(4096))
    noise = 6 * np.fft.irfft(white * np.sqrt(1 + 0.5 / frequency))[:160]
    signal = np.array([beam(*place) @ SKY for place in zip(lon, lat, strict=True)])
    data = signal + noise + 200 * rng.standard_normal(8)[scan]
    write_table(
        folder / "stream.txt", time=np.arange(160) / 10, lon=lon, lat=lat, T=data, scan=scan
    )


def chops(folder: Path) -> None:
    """Beams at steps along a position angle, in degrees, with weights."""
    kinds = {
        "double": [(2, 1), (-2, -1)],
        "triple": [(0, 1), (3, -0.5), (-3, -0.5)],
        "four_beams": [(-3, 0.25), (-1, -0.75), (1, 0.75), (3, -0.25)],
    }
    for name, beams in kinds.items():
        (lon, lat), psi = pointings(50), rng.uniform(0, 360, 50)
        signal = [
            sum(weight * beam(*stepped(*row, step)) @ SKY for step, weight in beams)
            for row in zip(lon, lat, psi, strict=True)
        ]
        data = signal + 3 * rng.standard_normal(50)
        write_table(folder / f"{name}.txt", lon=lon, lat=lat, psi=psi, T=data)

    sweep, samples, signal = np.linspace(-1, 1, 11), [], []
    for lat in CENTRE[1] + np.linspace(-6, 6, 9):  # each sweep is weighted by four harmonics
        lon = CENTRE[0] + 10 * sweep
        seen = np.array([beam(place, lat) @ SKY for place in lon])
        for harmonic in range(1, 5):
            weights = np.cos(np.pi * harmonic * (sweep + 1) / 2)
            weights = (weights - weights.mean()) / 5
            samples += [(len(signal), x, lat, w) for x, w in zip(lon, weights, strict=True)]
            signal.append(weights @ seen)
    write_table(folder / "synthesized.txt", T=signal + 2 * rng.standard_normal(len(signal)))
    names = ("row", "lon", "lat", "weight")
    write_table(folder / "sweeps.txt", **dict(zip(names, np.transpose(samples), strict=True)))


def visibilities(folder: Path) -> None:
    length, turn = rng.uniform(4, 9, 30), rng.uniform(0, np.pi, 30)
    u, v = length * np.cos(turn), length * np.sin(turn)
    _, north, east = axes(*CENTRE)
    fringes = np.exp(-2j * np.pi * (np.outer(u, AROUND @ east) + np.outer(v, AROUND @ north)))
    data = fringes @ (beam(*CENTRE, 8, 8) * SKY) + rng.standard_normal(60).view(complex)
    lon, lat = np.tile(CENTRE, (30, 1)).T
    write_table(folder / "visibilities.txt", lon=lon, lat=lat, u=u, v=v, re=data.real, im=data.imag)


def ellipses(folder: Path) -> None:
    for name, psi in (("detector", np.full(70, 30.0)), ("turning", rng.uniform(0, 180, 70))):
        lon, lat = pointings(70)
        signal = [beam(x, y, 7, 3, angle) @ SKY for x, y, angle in zip(lon, lat, psi, strict=True)]
        data = signal + 1.5 * rng.standard_normal(70)
        write_table(folder / f"{name}.txt", lon=lon, lat=lat, psi=psi, T=data)


def foregrounds(folder: Path) -> None:
    frequency = np.linspace(80, 100, 21)
    transmission = np.exp(-(((frequency - 90) / 7) ** 4))
    write_table(folder / "bandpass.txt", frequency_ghz=frequency, transmission=transmission)
    frequency = np.geomspace(10, 400, 30)
    curved = (frequency / 30) ** (-2.9 - 0.1 * np.log(frequency / 30))
    write_table(folder / "curved.txt", frequency_ghz=frequency, t_rj=curved)
    x, _, z = hp.pix2vec(8, np.arange(768))
    template = np.exp(x - np.abs(z))
    hp.write_map(folder / "dust_template.fits", template, coord="G", dtype=float, overwrite=True)


if __name__ == "__main__":
    target = Path(sys.argv[1] if len(sys.argv) > 1 else "data/examples")
    target.mkdir(parents=True, exist_ok=True)
    for write in (maps, matrices, time_stream, chops, visibilities, ellipses, foregrounds):
        write(target)
    print(f"Wrote the examples' files to {target}.")

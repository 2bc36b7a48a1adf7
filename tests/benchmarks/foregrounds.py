"""`foregrounds: auto` against the best of BROOM's ILCs, on simulated skies.

    python tests/benchmarks/foregrounds.py DATA_DIR [--instrument planck] [--seeds 1 2 3 4 5]

It needs the PySM maps and the WMAP mask in DATA_DIR, and `pip install cmbroom` for the ratios.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
from foregrounds_skies import INSTRUMENTS, SKIES, simulate

from cmbmerge.combination import Settings, Target, estimate, simulate_errors, with_errors
from cmbmerge.fitting import assess, fit_foregrounds, with_leftover
from cmbmerge.model.beams import Beam
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import join
from cmbmerge.model.noise import WhiteNoise
from cmbmerge.model.offsets import Offsets
from cmbmerge.model.response import Response
from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.sphere.pixels import HealpixPixels

OURS = ("iterated", "one_pass")


def channels_of(sky):
    pixels = HealpixPixels(nside=sky.nside, frame="galactic", index=np.flatnonzero(sky.mask))
    bands = zip(sky.frequency_ghz, sky.fwhm_arcmin, sky.maps, sky.sigma, strict=True)
    return [
        Channel(
            name=f"{ghz:g}",
            frequency_ghz=ghz,
            data=values[sky.mask],
            response=Response(pixels=pixels, beam=Beam(fwhm_arcmin=fwhm), pixel_window=False),
            noise=WhiteNoise(sigma[sky.mask] ** 2),
            offsets=Offsets(multipoles=(0, 1)),
        )
        for ghz, fwhm, values, sigma in bands
    ]


def ours(sky, options):
    """By method: the map, its rms SIGMA, the seconds of the fit and the map, and the assessment."""
    dataset, start = join("cmb", channels_of(sky)), time.perf_counter()
    fit = fit_foregrounds(dataset, lcdm_spectrum(), lmax=sky.lmax)
    fitting, dataset = time.perf_counter() - start, replace(dataset, foregrounds=fit.foregrounds)
    for method in options.ours:
        settings = Settings(
            lmax=sky.lmax,
            target=Target(fwhm_arcmin=beam(sky, options) if options.widest else None),
            tolerance=options.tolerance,
            simulations=options.simulations,
            one_pass=method == "one_pass",
        )
        start = time.perf_counter()
        merged = estimate(dataset, settings)
        seconds, assessment = fitting + time.perf_counter() - start, assess(merged, settings)
        merged = with_errors(merged, settings, [simulate_errors(merged, settings)])
        cleaned = with_leftover(merged, assessment.leftover_map).map
        warnings = [*fit.warnings, *assessment.warnings]
        yield method, cleaned, seconds, replace(assessment, warnings=warnings)


def broom(sky, options):
    """Each method's map and seconds."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(given, fwhm_out=beam(sky, options), **vars(sky))
        script = Path(__file__).with_name("foregrounds_broom.py")
        command = [options.broom_python, script, given, found, *options.methods]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        results = dict(np.load(found))
    names = [name for name in results if f"{name}: seconds" in results]
    return {name: (results[name][sky.mask], results[f"{name}: seconds"]) for name in names}


def beam(sky, options):
    return sky.fwhm_arcmin.max() if options.widest else sky.fwhm_arcmin.min()


def rms_errors(sky, options, values):
    """Outside the mask, without monopole and dipole: in all modes, and in those that BROOM keeps.

    BROOM's maps end at l = 3 nside - 1, so they hold only three quarters of a white noise.
    """
    error = np.full(sky.mask.size, hp.UNSEEN)
    error[sky.mask] = values - sky.true_map(beam(sky, options))[sky.mask]
    error = np.where(sky.mask, hp.remove_dipole(error), 0)
    limited = hp.alm2map(hp.map2alm(error, sky.lmax, iter=1), sky.nside)
    return np.array([error[sky.mask].std(), limited[sky.mask].std()])


def fine_gain(sky, options, values):
    """How much of the CMB a map holds between l = 2 nside and 2.5 nside."""
    truth, whole = sky.true_map(beam(sky, options)) * sky.mask, np.zeros(sky.mask.size)
    whole[sky.mask], band = values, slice(2 * sky.nside, 5 * sky.nside // 2)
    cross, own = (hp.anafast(m, truth, iter=0)[band].sum() for m in (whole, truth))
    return cross / own


def compare(options, seed, has_broom):
    """Print one seed's results, and return every method's errors."""
    sky = simulate(options.data_dir, options.instrument, seed, options.nside, options.sky)
    best, local, errors = np.full(2, np.nan), [np.nan], {}
    print(f"seed {seed}")
    if has_broom:
        results = broom(sky, options)
        errors = {name: rms_errors(sky, options, values) for name, (values, _) in results.items()}
        best = np.min(list(errors.values()), axis=0)
        local = [s for n, (_, s) in results.items() if "needlet" in n and not n.endswith(" 0.0")]
        name = min(errors, key=lambda n: errors[n][0])
        gain = fine_gain(sky, options, results[name][0])
        print(f"  BROOM: {best[0]:.2f} uK by {name}, fine gain {gain:.2f};", end=" ")
        print(f"local needlet ILCs take {min(local):.1f} to {max(local):.1f} s")
    for method, cleaned, seconds, assessment in ours(sky, options):
        error = errors[method] = rms_errors(sky, options, cleaned.values)
        print(
            f"  {method}: {error[0]:.2f} uK, {error[0] / np.sqrt(np.mean(cleaned.sigma**2)):.2f} "
            f"of SIGMA, {error[0] / best[0]:.2f} of BROOM's ({error[1] / best[1]:.2f} at its band "
            f"limit); {seconds:.1f} s, {seconds / np.median(local):.2f} of BROOM's median; "
            f"fine gain {fine_gain(sky, options, cleaned.values):.2f}",
            *assessment.warnings,
            sep="\n    ",
            flush=True,
        )
        if assessment.leftover_map is not None:
            rest = rms_errors(sky, options, cleaned.values - assessment.leftover_map.values)
            print(f"    less the leftover: {rest[0]:.2f} uK")
    return errors


def summarize(seeds):
    """The rms over all seeds, against the one ILC that does best over them all."""
    pooled = {n: np.sqrt(np.mean([errors[n] ** 2 for errors in seeds], axis=0)) for n in seeds[0]}
    theirs = {name: error for name, error in pooled.items() if name not in OURS}
    best = np.min(list(theirs.values()), axis=0) if theirs else np.full(2, np.nan)
    print(
        f"all seeds: BROOM {best[0]:.2f} uK, by",
        min(theirs, key=lambda n: theirs[n][0], default="-"),
    )
    for method in (name for name in OURS if name in pooled):
        error, (whole, limited) = pooled[method][0], pooled[method] / best
        print(
            f"  {method}: {error:.2f} uK, {whole:.2f} of BROOM's ({limited:.2f} at its band limit)"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("--instrument", choices=INSTRUMENTS, default="planck")
    parser.add_argument("--sky", choices=SKIES, default="plain")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--widest", action="store_true", help="map at the widest beam")
    parser.add_argument("--ours", nargs="+", choices=OURS, default=OURS)
    parser.add_argument("--tolerance", type=float, default=1e-2)
    parser.add_argument("--simulations", type=int, default=4, help="to correct SIGMA with")
    parser.add_argument("--methods", nargs="+", default=[], help="BROOM's; by default all")
    parser.add_argument("--broom-python", default=sys.executable, help="an interpreter with BROOM")
    options = parser.parse_args()
    probe = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('broom'))"
    has_broom = subprocess.run([options.broom_python, "-c", probe], check=False).returncode == 0
    if not has_broom:
        print("BROOM is skipped: `pip install cmbroom`, or name a --broom-python that has it.")
    small = simulate(options.data_dir, options.instrument, 0, 32)
    fit_foregrounds(join("imports", channels_of(small)), lcdm_spectrum())  # so that none is timed
    summarize([compare(options, seed, has_broom) for seed in options.seeds])


if __name__ == "__main__":
    main()

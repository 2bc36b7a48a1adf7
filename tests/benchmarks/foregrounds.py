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
from foregrounds_skies import INSTRUMENTS, simulate

from cmbmerge.combination import Settings, estimate, simulate_errors, with_errors
from cmbmerge.fitting import assess, fit_foregrounds
from cmbmerge.model.beams import Beam
from cmbmerge.model.channel import Channel
from cmbmerge.model.dataset import join
from cmbmerge.model.noise import WhiteNoise
from cmbmerge.model.offsets import Offsets
from cmbmerge.model.pixels import HealpixPixels
from cmbmerge.model.response import Response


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
    """The merged map, the warnings, and the CPU seconds of the fit, the map and SIGMA."""
    settings = Settings(lmax=sky.lmax, tolerance=options.tolerance, simulations=options.simulations)
    dataset, clock = join("cmb", channels_of(sky)), [time.process_time()]
    fit = fit_foregrounds(dataset, settings.spectrum, lmax=sky.lmax)
    clock.append(time.process_time())
    dataset = estimate(replace(dataset, foregrounds=fit.foregrounds), settings)
    clock.append(time.process_time())
    dataset = with_errors(dataset, settings, [simulate_errors(dataset, settings)])
    clock.append(time.process_time())
    return dataset.map, [*fit.warnings, *assess(dataset, settings).warnings], np.diff(clock)


def broom(sky, options):
    """Each method's map and CPU seconds."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(given, fwhm_out=sky.fwhm_arcmin.min(), **vars(sky))
        script = Path(__file__).with_name("foregrounds_broom.py")
        command = [options.broom_python, script, given, found, *options.methods]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        results = dict(np.load(found))
    names = [name for name in results if f"{name}: seconds" in results]
    return {name: (results[name][sky.mask], results[f"{name}: seconds"]) for name in names}


def rms_error(sky, values):
    """Outside the mask, at the sharpest beam, with the monopole and dipole removed."""
    error = np.full(sky.mask.size, hp.UNSEEN)
    error[sky.mask] = values - sky.true_map(sky.fwhm_arcmin.min())[sky.mask]
    return float(np.std(np.asarray(hp.remove_dipole(error))[sky.mask]))


def compare(options, seed, has_broom):
    sky = simulate(options.data_dir, options.instrument, seed, options.nside, options.awkward)
    cleaned, warnings, seconds = ours(sky, options)
    error, sigma = rms_error(sky, cleaned.values), np.sqrt(np.mean(cleaned.sigma**2))
    print(f"seed {seed}: error {error:.2f} uK, {error / sigma:.2f} of SIGMA;", end=" ")
    print("fit {:.1f} s, map {:.1f} s, SIGMA {:.1f} s;".format(*seconds), end=" ")
    print(cleaned.details["iterations"], "iterations", *warnings, sep="\n  " if warnings else " ")
    if has_broom:
        results = broom(sky, options)
        errors = {name: rms_error(sky, values) for name, (values, _) in results.items()}
        for domain in ("pixel", "needlet"):
            for name in sorted((n for n in errors if n.startswith(domain)), key=errors.get)[:1]:
                print(f"  BROOM {name}: {errors[name]:.2f} uK, ratio {error / errors[name]:.2f}")
        local = [
            s for n, (_, s) in results.items() if "needlet" in n and not n.endswith("bias 0.0")
        ]
        print(f"  BROOM's local needlet ILCs: {min(local):.1f} to {max(local):.1f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("--instrument", choices=INSTRUMENTS, default="planck")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--nside", type=int, default=64)
    parser.add_argument("--awkward", action="store_true", help="add emission that our model lacks")
    parser.add_argument("--tolerance", type=float, default=1e-3)
    parser.add_argument("--simulations", type=int, default=0, help="to correct SIGMA with")
    parser.add_argument("--methods", nargs="+", default=[], help="BROOM's; by default all")
    parser.add_argument("--broom-python", default=sys.executable, help="an interpreter with BROOM")
    options = parser.parse_args()
    probe = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('broom'))"
    has_broom = subprocess.run([options.broom_python, "-c", probe], check=False).returncode == 0
    if not has_broom:
        print("BROOM is skipped: `pip install cmbroom`, or name a --broom-python that has it.")
    for seed in options.seeds:
        compare(options, seed, has_broom)


if __name__ == "__main__":
    main()

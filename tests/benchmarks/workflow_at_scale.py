"""The whole workflow on two large maps: workflow_at_scale.py NSIDE [FOLDER to keep].

Both cover the sky with a depth that varies 10:1. Their beams are 3 and 12 pixels wide (5' and 21'
at nside 2048), and each has its monopole and dipole projected out.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from multiprocessing import Process
from pathlib import Path

import healpy as hp
import numpy as np
import psutil
from workloads import blank_channel

from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.sphere import harmonics
from cmbmerge.sphere.pixels import HealpixPixels


def write_inputs(folder, nside):
    rng, pixels = np.random.default_rng(1999), HealpixPixels(nside=nside, frame="galactic")
    sky, channels = harmonics.draw(harmonics.padded(lcdm_spectrum(), 3 * nside), rng), {}
    for name, width, sigma in (("sharp", 3, 30), ("wide", 12, 15)):
        channel = blank_channel(name, pixels, width, sigma)
        signal = channel.response.apply(sky, "galactic")
        columns = [signal + channel.noise.draw(rng), channel.noise.diagonal(), signal]
        hp.write_map(
            folder / f"{name}.fits", columns, coord="G", dtype=np.float32, overwrite=True,
            column_names=["T", "VARIANCE", "TRUTH"], column_units=["uK_CMB", "uK_CMB^2", "uK_CMB"],
        )  # fmt: skip
        channels[name] = {
            "file": f"{name}.fits",
            "beam": {"fwhm_arcmin": channel.response.beam.fwhm_arcmin},
        }
    experiment = {
        "frequency_ghz": 143,
        "columns": {"value": "T"},
        "noise": {"variance": {"column": "VARIANCE"}},
        "offsets": ["monopole", "dipole"],
        "channels": channels,
    }
    (folder / "config.yaml").write_text(json.dumps({"experiments": {"survey": experiment}}))


def watched(command, folder):
    """Seconds, and the peak in GB of the memory of all of the command's processes together."""
    start, peak = time.perf_counter(), 0
    with (folder / "run.log").open("w") as log:
        process = psutil.Popen(command, cwd=folder, stdout=log, stderr=subprocess.STDOUT)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.2)
    if process.returncode:
        sys.exit((folder / "run.log").read_text()[-3000:])
    return time.perf_counter() - start, peak / 1e9


def measure(folder, nside):
    writer = Process(target=write_inputs, args=(folder, nside))
    writer.start()
    writer.join()
    run = [sys.executable, "-m", "cmbmerge", "run", "--cores", "2", "--configfile", "config.yaml"]
    seconds, peak = watched([*run, "--resources", "mem_mb=12000"], folder)
    values, sigma = hp.read_map(folder / "results/maps/cmb.fits", (0, 1))
    pulls = (values - hp.read_map(folder / "sharp.fits", 2)) / sigma
    (pair,) = json.loads((folder / "results/consistency.json").read_text())["pairs"]
    return {
        "seconds": seconds,
        "peak_gb": peak,
        "error_over_sigma": float(pulls.std()),
        "pair_sigma": pair["sigma"],
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[2] if len(sys.argv) > 2 else scratch)
        folder.mkdir(parents=True, exist_ok=True)
        print(json.dumps(measure(folder, int(sys.argv[1]))))

"""The null-buster's cost without matrices, in transforms T of the map at lmax = 2 nside.

python tests/benchmarks/null_buster.py nu [NSIDE]        exact nu of one pair
python tests/benchmarks/null_buster.py scan [NSIDE]      a 41-point gain scan
python tests/benchmarks/null_buster.py pair [NSIDE]      all of `compare`, equal beams
python tests/benchmarks/null_buster.py transfer [NSIDE]  all of `compare`, different beams

The maps cover the sky, with a depth that varies 10:1 and a monopole and dipole projected out.
"""

import argparse
import resource
import time
from dataclasses import replace

import numpy as np
from workloads import blank_channel

from cmbmerge.consistency import Options, compare
from cmbmerge.consistency.choice import plan_pair
from cmbmerge.model.noise import WhiteNoise
from cmbmerge.model.offsets import Offsets
from cmbmerge.model.spectra import lcdm_spectrum
from cmbmerge.sphere import harmonics, transforms
from cmbmerge.sphere.pixels import HealpixPixels

SIZES = {"nu": 2048, "scan": 1024, "pair": 1024, "transfer": 512}
TARGETS = {"nu": " (target: 8 T and 4 GB)", "scan": " (target: 60 T)"}


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def make_pair(nside, cl, widths):
    """Two channels whose depths have different patterns, built with little memory to spare."""
    rng, pixels = np.random.default_rng(1999), HealpixPixels(nside=nside, frame="galactic")
    sky, channels = harmonics.draw(cl, rng), []
    for name, width in zip("ab", widths, strict=True):
        channel = blank_channel(name, pixels, width, 20.0)
        if name == "b":
            noise = WhiteNoise(np.roll(channel.noise.diagonal(), pixels.size // 3))
            channel = replace(channel, noise=noise)
        channel.data[:] = channel.response.apply(sky, "galactic")
        channel.data[:] += channel.noise.draw(rng)
        channels.append(replace(channel, offsets=Offsets(multipoles=(0, 1))))
    return channels


def main(work, nside):
    cl = harmonics.padded(lcdm_spectrum(), 2 * nside)
    a, b = make_pair(nside, cl, (4, 3) if work == "transfer" else (3, 3))
    options = Options(solver="matrix_free", lmax=2 * nside)
    unit = min(
        timed(lambda: transforms.adjoint(a.data, a.pixels, "galactic", 2 * nside).size)[1]
        for _ in range(3)
    )

    def difference():
        return plan_pair(a, b, cl, (), options).run(cl)

    nu, seconds = timed(
        {
            "nu": lambda: difference().test().nu,
            "scan": lambda: difference().scan(np.geomspace(0.5, 2, 41), 1.0)[0][20],
        }.get(work, lambda: compare(a, b, cl, options=options).test.nu)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"{work}, nside {nside}: {seconds / unit:.1f} T, {peak:.2f} GB with the inputs"
        f"{TARGETS.get(work, '')}; T = {unit:.3g} s, nu = {nu:.4f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=SIZES)
    parser.add_argument("nside", type=int, nargs="?")
    arguments = parser.parse_args()
    main(arguments.work, arguments.nside or SIZES[arguments.work])

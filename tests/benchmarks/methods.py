"""The power and cost of each method for different beams, on planted faults.

python tests/benchmarks/methods.py [SKIES]

A 15 degree beam at nside 8 with 3 uK a pixel is compared with an 8 degree beam at nside 16 with
6 uK, on a disc of 70 degrees. The table gives the share of skies that fail at 3 sigma, and the
time to build the test.
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from cmbmerge.consistency import Options
from cmbmerge.consistency.choice import plan_pair
from cmbmerge.consistency.dense import DenseModel
from cmbmerge.consistency.monte_carlo import MonteCarloModel
from pair_cases import CL, FAULTS, LMAX, SHARP, WIDE, faulty
from skies import disc, draw_sky, make_channel, observe

SIZES = dict(zip(FAULTS, (0.5, 2.0, 1.0, 1.0), strict=True))
METHODS = {
    "conditional": Options(method="conditional"),
    "transfer": Options(method="transfer"),
    "eigenmodes (0.2, 0.1)": Options(method="eigenmodes"),
    "eigenmodes (1, 0.01)": Options(method="eigenmodes", lambda_min=1, lambda_max=0.01),
    "transfer, matrix-free": Options(solver="matrix_free"),
}


def build(a, b, options):
    plan = plan_pair(a, b, CL, (), options)
    if plan.engine == "dense":
        return plan.pair, DenseModel(plan.contrast(CL))
    return plan.pair, MonteCarloModel(plan.pair, CL, options.simulations, options.seed)


def main(count):
    rng = np.random.default_rng(1999)
    skies = [draw_sky(rng, LMAX) for _ in range(count)]
    a = make_channel("a", rng, skies[0], *WIDE, 3, disc(8, 0, 20, 70), (0, 1))
    b = make_channel("b", rng, skies[0], *SHARP, 6, disc(16, 0, 20, 70), (0, 1))
    sharp = [observe(sky, *SHARP) + rng.normal(0, 6, 3072) for sky in skies]
    wide = {
        fault: [
            faulty(sky, fault, SIZES.get(fault, 0), rng) + rng.normal(0, 3, 768) for sky in skies
        ]
        for fault in ("none", *FAULTS)
    }
    print("| Method | Modes | " + " | ".join(wide) + " | CPU s |")
    for name, options in METHODS.items():
        start = time.process_time()
        pair, model = build(a, b, options)
        modes, cost = model.observed().test().dof, time.process_time() - start
        first, second = pair.first.pixels.cells, pair.second.pixels.cells
        shares = [
            np.mean(
                [
                    model.observed(one[first], two[second]).test().sigma > 3
                    for one, two in zip(maps, sharp, strict=True)
                ]
            )
            for maps in wide.values()
        ]
        cells = " | ".join(f"{share:.1%}" for share in shares)
        print(f"| {name} | {modes} | {cells} | {cost:.2f} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)

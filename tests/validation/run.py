"""`make validate`: false alarms, power and map errors, on skies that the product did not make.

The exit code is 1 if any row is wrong. docs/validation.md explains the columns.
"""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))

from measuring import Figure, far_tail, measure
from rows import ROWS

NAMED = {row.name: row for row in ROWS}
TAIL = "three-sigma"
QUICK = ["whole-equal-dense", "mask-beams-dense", "mask-equal-knee-free"]
HEADER = (
    "| Row | False alarms at 5% | Uniform, p | Least gain error | Error, µK | Over best input "
    "| Over SIGMA | Seconds | Result |\n" + "| --- " * 9 + "|"
)


def percent(figure, digits):
    return f"{Figure(100 * figure.value, 100 * figure.error):.{digits}f}%"


def line(name, seed, skies):
    """A row of the table, and whether it is wrong."""
    start = time.process_time()
    if name == TAIL:
        rate, wrong = far_tail(ROWS[0], seed)
        found = f"{percent(rate, 3)} fail at 3 sigma, of 0.135% stated"
        return f"\n{ROWS[0].name}: {found}: {'WRONG' if wrong else 'right'}.", wrong
    found = measure(NAMED[name], seed, skies)
    dense = f" ({found['over dense']:.2f} of dense)" if "over dense" in found else ""
    cells = [
        name,
        percent(found["false alarms"], 1),
        f"{found['uniform']:.2g}",
        percent(found["gain"], 2),
        f"{found['error']:.2f}{dense}",
        f"{found['over input']:.3f}",
        f"{found['over sigma']:.3f}",
        f"{time.process_time() - start:.0f}",
        "WRONG: " + "; ".join(found["wrong"]) if found["wrong"] else "right",
    ]
    return f"| {' | '.join(cells)} |", bool(found["wrong"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"by default all of {', '.join([*NAMED, TAIL])}")
    parser.add_argument("--quick", action="store_true", help="the rows that CI runs")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--skies", type=int, default=200, help="for each row's false alarms")
    parser.add_argument("--jobs", type=int, default=2, help="rows that run at a time")
    options = parser.parse_args()
    names = options.rows or (QUICK if options.quick else [*NAMED, TAIL])
    if unknown := set(names) - {*NAMED, TAIL}:
        parser.error(f"no row is named {', '.join(sorted(unknown))}; --help lists them")
    print(HEADER, flush=True)
    wrong = 0
    with ProcessPoolExecutor(options.jobs) as pool:
        for text, bad in pool.map(partial(line, seed=options.seed, skies=options.skies), names):
            print(text, flush=True)
            wrong += bad
    print(f"\n{len(names) - wrong} passed, {wrong} failed")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())

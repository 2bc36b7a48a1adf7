"""`make bench`: the figures of docs/performance.md, each measured in a process of its own.

    python tests/benchmarks/run.py [--quick] [NAME ...]

The whole takes about an hour on two cores; `--quick` runs small sizes, to check the scripts.
"""

import argparse
import json
import subprocess
import sys
from functools import cache
from pathlib import Path


@cache
def output_of(script, *arguments):
    command = [sys.executable, Path(__file__).with_name(script), *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def figures_of(script, *arguments):
    return json.loads(output_of(script, *arguments))


def nu(shrink):
    return output_of("null_buster.py", "nu", 2048 // shrink)


def scan(shrink):
    return output_of("null_buster.py", "scan", 1024 // shrink)


def whole_sky(shrink):
    return "\n".join(
        "six bands, nside {}: {iterations} iterations to 1e-8 (target: 10), {seconds:.1f} s, "
        "{share_in_transforms:.0%} in transforms (target: 75%)".format(
            nside, **figures_of("solver.py", "whole_sky", nside)
        )
        for nside in (64 // min(shrink, 4), 512 // shrink)
    )


def cut_sky(shrink):
    return "\n".join(
        "20% cut, nside {}: {iterations} iterations to 1% of the error (target: 50)".format(
            nside, **figures_of("solver.py", "cut_sky", nside)
        )
        for nside in (64 // min(shrink, 4), 512 // shrink)
    )


def scaling(shrink):
    small, large = (figures_of("solver.py", "whole_sky", n // shrink) for n in (128, 512))
    return (
        f"16 times the pixels: {large['seconds'] / small['seconds']:.0f} times the time "
        f"(target: 80), {large['own_gb'] / small['own_gb']:.1f} times the memory (target: 18)"
    )


def workflow(shrink):
    return (
        "two maps, nside {}, whole workflow: {peak_gb:.1f} GB (target: 12), {seconds:.0f} s; "
        "error / SIGMA = {error_over_sigma:.4f}"
    ).format(2048 // shrink, **figures_of("workflow_at_scale.py", 2048 // shrink))


def dense_scan(shrink):
    return output_of("null_buster_dense.py", 6500 // shrink)


def dense_combination(shrink):
    return (
        "dense combination: {ratio:.2f} times its LAPACK and BLAS calls (target: 1.5), "
        "{seconds:.0f} s, {peak_gb:.1f} GB"
    ).format(**figures_of("solver.py", "dense", 32 // min(shrink, 4)))


BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        nu,
        scan,
        whole_sky,
        cut_sky,
        scaling,
        workflow,
        dense_scan,
        dense_combination,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}")
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    for name in options.names or BENCHMARKS:
        print(BENCHMARKS[name](16 if options.quick else 1), flush=True)

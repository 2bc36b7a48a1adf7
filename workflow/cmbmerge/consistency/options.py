"""What to test, and how."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, TypeAlias, get_args

import numpy as np

from cmbmerge.consistency.signal_templates import Template
from cmbmerge.errors import InputError

Method: TypeAlias = Literal["auto", "direct", "transfer", "eigenmodes", "conditional"]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of a test.

    `eigenmodes` keeps the modes of each channel whose signal-to-noise ratio is above
    `lambda_min`, and then the joint modes whose ratio is below `lambda_max`.

    `scale_edges` are the multipoles at which the ranges of the breakdown start, and one past
    the last range's end; `scan` lists the r of the gain scan. None chooses either from the data,
    and () leaves it out. `simulations` and `seed` serve the matrix-free `transfer` method.
    """

    method: Method = "auto"
    solver: Literal["auto", "dense", "matrix_free"] = "auto"
    lmax: int | None = None
    template: Template = field(default_factory=Template)
    threshold_sigma: float = 3.0
    lambda_min: float = 0.2
    lambda_max: float = 0.1
    scale_edges: tuple[int, ...] | None = None
    scan: tuple[float, ...] | None = None
    simulations: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        edges, scan = np.array(self.scale_edges or (0, 1)), np.array(self.scan or (1.0,))
        rules = {
            f"method must be one of {', '.join(get_args(Method))}": self.method in get_args(Method),
            "solver must be auto, dense or matrix_free": self.solver
            in ("auto", "dense", "matrix_free"),
            "threshold_sigma must be positive": 0 < self.threshold_sigma < np.inf,
            "lambda_min and lambda_max must be positive": min(self.lambda_min, self.lambda_max) > 0,
            "scale_edges must be two or more increasing multipoles": edges.size > 1
            and edges[0] >= 0
            and np.all(np.diff(edges) > 0),
            "scan must list positive gains": np.all(np.isfinite(scan) & (scan > 0)),
            "simulations must be at least 8": self.simulations is None or self.simulations >= 8,
        }
        for rule, holds in rules.items():
            if not holds:
                raise InputError(f"consistency: {rule}.")

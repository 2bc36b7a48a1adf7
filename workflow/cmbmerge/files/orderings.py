"""From HEALPix's NESTED order to RING, which is the only one used inside."""

import logging
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from cmbmerge.arrays import Index
from cmbmerge.errors import InputError

log = logging.getLogger(__name__)

_BLOCK = 2**20


def nested_to_ring(cells: Index, nside: int, path: Path) -> Index:
    """The RING number of each NESTED one."""
    return _base(nside, path).nest2ring(cells)


def nested_rows(nside: int, path: Path) -> Index:
    """The row of a whole NESTED map that holds each RING pixel."""
    base, size = _base(nside, path), 12 * nside**2
    rows = np.empty(size, np.int32 if size < 2**31 else np.int64)
    for start in range(0, size, _BLOCK):
        rows[start : start + _BLOCK] = base.ring2nest(np.arange(start, min(start + _BLOCK, size)))
    return rows


def _base(nside: int, path: Path) -> Any:
    if nside & (nside - 1):
        raise InputError(
            f"{path}: NESTED order needs a power of two, not nside {nside}. "
            "Check `nside` and `ordering`."
        )
    log.info(f"{path}: reordering from NESTED to RING.")
    return ducc0.healpix.Healpix_Base(nside, "NEST")

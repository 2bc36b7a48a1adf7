"""Names for the kinds of array that pass between modules."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Vector: TypeAlias = NDArray[Any]
"""Real numbers along one axis."""

Matrix: TypeAlias = NDArray[Any]
"""Real numbers along two or more axes."""

Index: TypeAlias = NDArray[Any]
"""Integers that select rows or name pixels."""

Mask: TypeAlias = NDArray[Any]
"""Booleans, true where something is kept."""

Alm: TypeAlias = NDArray[Any]
"""Complex harmonic coefficients of a real field, m >= 0, in healpy's order.

Several fields, such as E and B, are the rows of an array with two axes.
"""

Spectrum: TypeAlias = NDArray[Any]
"""C_l from l = 0 along the first axis. For several fields it is (lmax + 1, fields, fields)."""

AnyMatrix: TypeAlias = Any
"""A `Matrix` or a SciPy sparse array."""

Rows: TypeAlias = Index | slice
"""Row numbers, or a slice where that spares a copy."""

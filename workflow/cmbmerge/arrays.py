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
"""Complex harmonic coefficients of a real field, m >= 0, in healpy's order."""

AnyMatrix: TypeAlias = Any
"""A `Matrix` or a SciPy sparse array."""

Rows: TypeAlias = Index | slice
"""Row numbers, or a slice where that spares a copy."""

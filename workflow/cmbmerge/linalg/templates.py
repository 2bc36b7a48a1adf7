"""Patterns of unknown amplitude, which an inverse covariance deprojects."""

from abc import ABC, abstractmethod

from cmbmerge.arrays import Index, Matrix, Vector
from cmbmerge.linalg.projection import orthonormal


class Templates(ABC):
    """The `count` independent columns of a matrix T."""

    count: int

    @abstractmethod
    def gram(self, weights: Vector) -> Matrix:
        """T' W T."""

    @abstractmethod
    def overlaps(self, values: Vector) -> Vector:
        """T' v."""

    @abstractmethod
    def field(self, amplitudes: Vector) -> Vector:
        """T c, as a new array."""

    @abstractmethod
    def rows(self, rows: Index) -> Matrix:
        """Some rows of T."""


class Columns(Templates):
    """Templates that are held as a matrix."""

    def __init__(self, columns: Matrix) -> None:
        self.basis = orthonormal(columns)
        self.count = self.basis.shape[1]

    def gram(self, weights: Vector) -> Matrix:
        return (self.basis.T * weights) @ self.basis

    def overlaps(self, values: Vector) -> Vector:
        return values @ self.basis

    def field(self, amplitudes: Vector) -> Vector:
        return self.basis @ amplitudes

    def rows(self, rows: Index) -> Matrix:
        return self.basis[rows]

"""Some rows of A, as a matrix or as a user's operator. Vectors are in double precision, whatever A is stored in."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

BATCH = 2**20  # entries of A that are formed or copied at once


class Rows(ABC):
    explicit = True  # the rows' norms cost no more than a product
    grain = 1  # rows that are best kept together

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """(measurement, unknown)."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @abstractmethod
    def forward(self, signal: np.ndarray) -> np.ndarray:
        """A signal, (measurement,)."""

    @abstractmethod
    def adjoint(self, field: np.ndarray) -> np.ndarray:
        """A^H field, (unknown,)."""

    @abstractmethod
    def part(self, start: int, stop: int) -> Rows:
        """A run of rows, between multiples of `grain`."""

    def sparse_forward(self, signal: np.ndarray) -> np.ndarray:
        """`forward` of a signal that is mostly zero."""
        return self.forward(signal)

    def entries(self, indices: np.ndarray) -> np.ndarray:
        """The rows at `indices`, (index, unknown)."""
        count = self.shape[0]
        return np.array([self.adjoint(np.eye(1, count, index)[0]) for index in indices]).conj()

    def columns(self, indices: np.ndarray) -> np.ndarray:
        """The columns at `indices`, (measurement, index)."""
        return np.array([self.forward(np.eye(1, self.shape[1], index)[0]) for index in indices]).T

    def batches(self, indices: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of `indices` and their entries, in bounded memory."""
        length = max(1, BATCH // self.shape[1])
        for first in range(0, len(indices), length):
            batch = indices[first : first + length]
            yield batch, self.entries(batch)

    def row_power(self) -> np.ndarray:
        """The squared norm of each row."""
        return np.concatenate([power(rows).sum(1) for _, rows in self.batches(np.arange(self.shape[0]))])

    def column_power(self, weights: np.ndarray) -> np.ndarray:
        """weights @ |A|^2, for weights (..., measurement)."""
        parts = (weights[..., batch] @ power(rows) for batch, rows in self.batches(np.arange(self.shape[0])))
        return sum(parts, np.zeros(()))

    def gram(self) -> np.ndarray:
        """A^H A, (unknown, unknown); or its diagonal, if there is no more to it."""
        parts = (rows.conj().T @ double(rows) for _, rows in self.batches(np.arange(self.shape[0])))
        return sum(parts, np.zeros(()))


@dataclass(frozen=True, eq=False)
class Dense(Rows):
    matrix: np.ndarray  # (measurement, unknown)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    # Vectors take the matrix's type: the other way round, NumPy would copy the matrix for every product.
    def forward(self, signal: np.ndarray) -> np.ndarray:
        return double(self.matrix @ signal.astype(self.dtype, copy=False))

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        return double(field.conj().astype(self.dtype, copy=False) @ self.matrix).conj()

    def sparse_forward(self, signal: np.ndarray) -> np.ndarray:
        support = np.flatnonzero(signal)
        if 4 * len(support) > len(signal):
            return self.forward(signal)
        return double(self.columns(support) @ signal[support].astype(self.dtype))

    def part(self, start: int, stop: int) -> Dense:
        return Dense(self.matrix[start:stop])

    def entries(self, indices: np.ndarray) -> np.ndarray:
        return self.matrix[indices]

    def columns(self, indices: np.ndarray) -> np.ndarray:
        return self.matrix.T[indices].T


@dataclass(frozen=True, eq=False)
class Products(Rows):
    """Some rows of a SciPy LinearOperator, which can only be applied whole."""

    operator: Any
    kept: range
    explicit = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.kept), int(self.operator.shape[1])

    @property
    def dtype(self) -> np.dtype:
        return working_type(self.operator.dtype)

    # The user's code gets copies, which it may overwrite.
    def forward(self, signal: np.ndarray) -> np.ndarray:
        return double(self.operator.matvec(signal.astype(self.dtype)))[self.kept.start : self.kept.stop].copy()

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.operator.shape[0], self.dtype)
        whole[self.kept.start : self.kept.stop] = field
        return double(self.operator.rmatvec(whole)).copy()

    def part(self, start: int, stop: int) -> Products:
        return Products(self.operator, self.kept[start:stop])


def working_type(dtype: Any) -> np.dtype:
    """The type that BLAS computes in."""
    dtype = np.dtype(dtype).newbyteorder("=")
    return dtype if dtype.char in "fF" else np.dtype(complex if dtype.kind == "c" else float)


def double(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, complex if np.iscomplexobj(values) else float)


def power(values: np.ndarray) -> np.ndarray:
    """|values|^2, in double precision so that no scale overflows."""
    return np.square(np.abs(values) if np.iscomplexobj(values) else values, dtype=float)

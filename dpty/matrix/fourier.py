"""Windowed Fourier transforms: coded diffraction patterns, and the short-time Fourier transform."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from dpty.matrix.rows import Rows, power


@dataclass(frozen=True, eq=False)
class Windowed(Rows):
    """Frame j is the unitary DFT of windows[j] times a piece of the signal, padded with zeros to `size`."""

    windows: np.ndarray  # (frame, *window)
    size: tuple[int, ...]  # of a frame
    length: int  # of the flat signal
    starts: np.ndarray | None = None  # (frame,) of the pieces, which wrap round; None if each is the whole signal

    @property
    def grain(self) -> int:  # type: ignore[override]
        return math.prod(self.size)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.windows) * self.grain, self.length

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(complex)

    def forward(self, signal: np.ndarray) -> np.ndarray:
        pieces = signal.reshape(self.windows.shape[1:]) if self.starts is None else signal[self._places]
        return fft.fftn(self.windows * pieces, self.size, norm="ortho").ravel()

    def adjoint(self, field: np.ndarray) -> np.ndarray:
        waves = fft.ifftn(field.reshape(-1, *self.size), self.size, norm="ortho")
        return self._overlaid(self.windows.conj() * waves[tuple(map(slice, self.windows.shape))])

    def part(self, start: int, stop: int) -> Windowed:
        frames = slice(start // self.grain, stop // self.grain)
        return replace(self, windows=self.windows[frames], starts=None if self.starts is None else self.starts[frames])

    def entries(self, indices: np.ndarray) -> np.ndarray:
        frames = (self.part(first, first + self.grain) for first in indices - indices % self.grain)
        return np.concatenate([Rows.entries(f, i) for f, i in zip(frames, indices[:, None] % self.grain, strict=True)])

    def row_power(self) -> np.ndarray:
        return np.repeat(power(self.windows).reshape(len(self.windows), -1).sum(1) / self.grain, self.grain)

    def column_power(self, weights: np.ndarray) -> np.ndarray:
        if weights.ndim > 1:
            return np.array([self.column_power(row) for row in weights])
        means = weights.reshape(len(self.windows), -1).mean(1)
        return self._overlaid((power(self.windows).T * means).T)

    def gram(self) -> np.ndarray:
        return self._overlaid(power(self.windows))

    @cached_property
    def _places(self) -> np.ndarray:
        assert self.starts is not None
        return (self.starts[:, None] + np.arange(self.windows.shape[1])) % self.length

    def _overlaid(self, pieces: np.ndarray) -> np.ndarray:
        """The sum of pieces (frame, *window), each in its place in the signal."""
        if self.starts is None:
            return pieces.sum(0).ravel()
        total = np.zeros(self.length, pieces.dtype)
        np.add.at(total, self._places.ravel(), pieces.ravel())
        return total

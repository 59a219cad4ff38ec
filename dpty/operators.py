"""Matrix-free operators for `dpty.measurements_from_arrays`. Each is a SciPy LinearOperator on the flat signal."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dpty.errors import InputError
from dpty.matrix.fourier import Windowed
from dpty.matrix.rows import double

__all__ = ["coded_diffraction", "short_time_fourier"]


def coded_diffraction(masks: Any, size: int | tuple[int, ...] | None = None) -> LinearOperator:
    """Pattern j is the unitary DFT of masks[j] * signal, with zero frequency first.

    `masks` is (pattern, x) or (pattern, y, x). The product is padded with zeros to `size`; the default is no padding.
    """
    masks = _windows(masks, (2, 3), "masks must be (pattern, x) or (pattern, y, x)")
    return _Fourier(Windowed(masks, _size(size, masks.shape[1:]), masks[0].size))


def short_time_fourier(window: Any, length: int, hop: int = 1, size: int | None = None) -> LinearOperator:
    """Frame j is the unitary DFT of window * signal[j hop : j hop + len(window)], for every j hop < length.

    The signal has `length` samples and wraps round. The product is padded with zeros to `size`.
    """
    window = _windows(window, (1,), "window must be a vector")
    if not all(isinstance(value, int | np.integer) for value in (length, hop)) or not 0 < hop <= len(window) <= length:
        raise InputError(
            f"The hop is {hop}, the window has {len(window)} samples and the signal {length}. "
            "They must be whole numbers, with 1 <= hop <= window <= length."
        )
    starts = np.arange(0, length, hop)
    windows = np.broadcast_to(window, (len(starts), len(window)))
    return _Fourier(Windowed(windows, _size(size, window.shape), int(length), starts))


class _Fourier(LinearOperator):
    def __init__(self, rows: Windowed) -> None:
        super().__init__(rows.dtype, rows.shape)
        self.rows = rows

    def _matvec(self, signal: np.ndarray) -> np.ndarray:
        return self.rows.forward(np.ravel(signal))

    def _rmatvec(self, field: np.ndarray) -> np.ndarray:
        return self.rows.adjoint(np.ravel(field))


def _windows(given: Any, dimensions: tuple[int, ...], rule: str) -> np.ndarray:
    values = np.array(given)
    if values.ndim not in dimensions or values.dtype.kind not in "buifc":
        raise InputError(f"The {rule} of numbers, not {values.dtype} of shape {values.shape}.")
    if not np.isfinite(values).all() or not values.any():
        raise InputError(f"The {rule} of finite numbers, not all zero.")
    return double(values)


def _size(given: Any, least: tuple[int, ...]) -> tuple[int, ...]:
    size = np.asarray(least if given is None else given)
    if size.dtype.kind not in "ui" or size.shape not in ((), (len(least),)) or np.any(size < least):
        raise InputError(f"The transform's size is {given}. It must be whole, and at least {least}.")
    return tuple(np.broadcast_to(size, len(least)).tolist())

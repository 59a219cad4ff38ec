"""What code needs in order to run on NumPy's arrays and on CuPy's alike."""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

import numpy as np
from scipy import fft

Array = Any  # a NumPy or CuPy array; the two share no base class


def array_namespace(array: Array) -> ModuleType:
    """Return the module, NumPy or CuPy, whose functions take this array. Asking does not import CuPy."""
    cupy = sys.modules.get("cupy")
    if cupy is not None and isinstance(array, getattr(cupy, "ndarray", ())):
        return cupy
    return np


def fft_of(array: Array) -> ModuleType:
    """Return the module whose FFTs take this array. On the host it is SciPy's, which is several times quicker."""
    xp = array_namespace(array)
    return fft if xp is np else xp.fft


def to_host(array: Array) -> np.ndarray:
    """Return an array in the host's memory. For one on a GPU, this waits until the GPU has computed it."""
    xp = array_namespace(array)
    return array if xp is np else xp.asnumpy(array)


def scatter_sum(index: Array, values: Array, size: int) -> Array:
    """Return an array (size,) that holds, at each index, the sum of those `values` (n,) that have this `index` (n,).

    A GPU adds in whatever order its threads arrive, and the rounding would change from run to run. So each value is
    first rounded to a grid on which all partial sums at its index are exact in double precision, and then the order
    cannot matter. The grid is about 1e-15 of the sum of the moduli there.
    """
    xp = array_namespace(values)

    def summed(terms: Array) -> Array:
        total = xp.zeros(size, np.float64)
        xp.add.at(total, index, terms)  # CuPy has it for real numbers only
        return total

    bound = summed(xp.abs(values).astype(np.float64)) + sys.float_info.min
    # Adding this power of two, and taking it off again, drops all digits that are finer than the grid.
    offset = xp.exp2(xp.ceil(xp.log2(bound)) + 2)[index]
    total = summed(values.real + offset - offset).astype(values.dtype)
    if values.dtype.kind == "c":
        total += 1j * summed(values.imag + offset - offset).astype(values.dtype)
    return total

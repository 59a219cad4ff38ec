"""Where each number of a frame lies in memory, and the tables that its FFT needs.

An image (y, x) is kept as strips of 16 columns: (strip of x, y, 32 floats). A row of a strip is one complex vector.
Its spectrum is kept transposed, as (strip of ky, kx, 32 floats), with both frequencies in the order in which an
in-place FFT leaves them. A place in that order is called a slot. Both axes are padded with zeros to a multiple of 16,
so a frame may have any size.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dpty.lanes.emit import LANES, WIDTH

# The radices whose butterflies are emitted as straight-line code. Any other prime takes a slower, general pass.
UNROLLED_RADICES = (8, 4, 2, 3, 5)
# Eight points fill the registers of a processor without AVX-512. They pay there only in the last pass, which has no
# twiddle factors.
TWIDDLED_RADICES = UNROLLED_RADICES if WIDTH == LANES else (4, 2, 3, 5)
# The columns of `Axis.passes`.
RADIX = 0
STRIDE = 1  # rows between the points of a butterfly
FIRST_TWIDDLE = 2  # where the pass's (stride, radix) twiddle factors start in `Axis.twiddles`
FIRST_ROOT = 3  # where its (radix,) roots of unity start there

CACHE_LINE_BYTES = 64
SPARE_BYTES = 256  # allocated beyond an array: enough to move it to a cache line, and for one complex vector after it


class Axis(NamedTuple):
    """The plan of the FFT along one axis."""

    size: int
    passes: np.ndarray  # (pass, 4) int64, in the order of the forward transform
    twiddles: np.ndarray  # complex64, the tables of all passes in one array
    bin: np.ndarray  # (padded size,) the signed frequency index that each slot holds; 0 in the padding
    frequency: np.ndarray  # (padded size,) float32, the same in cycles per pixel
    inside: np.ndarray  # (padded size,) float32: 1, or 0 in the padding


def padded(size: int) -> int:
    """Return `size` rounded up to whole vectors."""
    return math.ceil(size / LANES) * LANES


def aligned(shape: tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """Return an array of zeros that starts on a cache line. A vector that reaches past its end is safe to load."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + SPARE_BYTES, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)


@lru_cache(maxsize=32)
def plan_axis(size: int) -> Axis:
    """Return the plan of a mixed-radix FFT of `size` points. Plans are shared, so do not change their arrays."""
    passes = []
    tables = [np.ones(1)]  # so that even a transform of one point, which has no pass, has a table
    first_twiddle = 1
    span = size  # the length of the transforms that are still to be done
    for radix in _radices(size):
        stride = span // radix
        cycles = np.outer(np.arange(stride), np.arange(radix)).ravel() / span
        tables.append(np.exp(-2j * np.pi * cycles))
        tables.append(np.exp(-2j * np.pi * np.arange(radix) / radix))
        first_root = first_twiddle + span
        passes.append((radix, stride, first_twiddle, first_root))
        first_twiddle = first_root + radix
        span = stride
    signed_bins = (slot_order(size) + size // 2) % size - size // 2
    bins = np.pad(signed_bins, (0, padded(size) - size))
    return Axis(
        size=size,
        passes=np.array(passes, np.int64).reshape(-1, 4),
        twiddles=np.concatenate(tables).astype(np.complex64),
        bin=bins,
        frequency=(bins / size).astype(np.float32),
        inside=(np.arange(padded(size)) < size).astype(np.float32),
    )


def spare_strip(*sizes: int) -> np.ndarray | None:
    """Return the scratch for FFTs of these sizes. Most need none, and Numba then leaves out the code that uses it."""
    if all(radix in UNROLLED_RADICES for size in sizes for radix in _radices(size)):
        return None
    return aligned((padded(max(sizes)), 2 * LANES))


def slot_order(size: int) -> np.ndarray:
    """Return the (size,) frequency index, from 0 to size - 1, that the FFT leaves in each slot.

    It is the slot's number with its digits reversed, in the mixed base of the prime factors. That does not depend on
    how the twos are grouped into radices, so workers with different processors agree on it.
    """
    order = np.zeros(1, np.int64)
    for prime in reversed(_prime_factors(size)):
        order = (np.arange(prime)[:, None] + prime * order).ravel()
    return order


@lru_cache(maxsize=32)
def sources(shape: tuple[int, int], spectrum: bool, centred: bool = False) -> np.ndarray:
    """Return, for each place (strip, row, lane), the flat index of its pixel in a (y, x) array, or -1 in the padding.

    Parameters
    ----------
    shape : (int, int)
        The shape of the array.
    spectrum : bool
        Whether the strips hold a spectrum, which is transposed and in slot order, or an image.
    centred : bool
        Whether the array has its origin in the middle, as after ``fftshift``.
    """
    index = np.arange(math.prod(shape)).reshape(shape)
    if centred:
        index = np.fft.ifftshift(index)
    if spectrum:
        index = index[np.ix_(slot_order(shape[0]), slot_order(shape[1]))].T
    index = np.pad(index, [(0, padded(size) - size) for size in index.shape], constant_values=-1)
    by_row = index.reshape(len(index), -1, LANES)
    return np.ascontiguousarray(by_row.transpose(1, 0, 2))


def slots_of_pixels(index: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return, for each pixel (y, x), its flat place in the strips. This is the inverse of an `index` from `sources`."""
    slots = np.empty(math.prod(shape) + 1, np.int64)  # the extra element takes all the padding, whose index is -1
    slots[index.ravel()] = np.arange(index.size)
    return slots[:-1].reshape(shape)


def to_strips(fields: np.ndarray, spectrum: bool) -> np.ndarray:
    """Return complex images or spectra (mode, y, x) as float32 strips (mode, strip, row, 32)."""
    index = sources(fields.shape[1:], spectrum)
    values = np.take(fields.reshape(len(fields), -1), index, axis=1, mode="wrap")
    if values.size > fields.size:
        values[:, index < 0] = 0
    strips = aligned((*values.shape[:-1], 2 * LANES))
    strips[..., :LANES] = values.real
    strips[..., LANES:] = values.imag
    return strips


def from_strips(strips: np.ndarray, shape: tuple[int, int], spectrum: bool) -> np.ndarray:
    """Return strips (mode, strip, row, 32) as complex64 images or spectra (mode, y, x) of this `shape`."""
    values = np.empty((*strips.shape[:-1], LANES), np.complex64)
    values.real = strips[..., :LANES]
    values.imag = strips[..., LANES:]
    slots = slots_of_pixels(sources(shape, spectrum), shape)
    return np.take(values.reshape(len(strips), -1), slots, axis=1, mode="wrap")


def _prime_factors(size: int) -> list[int]:
    """Return the prime factors of `size`, with repeats, the largest first."""
    factors: list[int] = []
    for candidate in range(2, size + 1):
        while size % candidate == 0:
            factors.insert(0, candidate)
            size //= candidate
    return factors


def _radices(size: int) -> list[int]:
    """Return the radix of each pass: the odd primes, and then the twos, grouped into as few passes as possible."""
    primes = _prime_factors(size)
    odd_primes = [prime for prime in primes if prime != 2]
    twos = primes.count(2)
    if 8 not in TWIDDLED_RADICES:
        eights = 1 if twos >= 3 and twos % 2 == 1 else 0  # in place of 2 x 4
    else:
        eights = twos // 3
        if eights > 0 and twos % 3 == 1:
            eights -= 1  # 4 x 4 takes as many passes as 8 x 2, and is quicker
    fours, single_twos = divmod(twos - 3 * eights, 2)
    return odd_primes + [2] * single_twos + [4] * fours + [8] * eights

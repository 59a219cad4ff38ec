"""The operations on real and complex vectors of 16 lanes that compiled loops use, and the decorators for such loops.

The functions here can be called only from compiled code. Loads and stores take a C-contiguous array of any shape and
a flat index into it, and check no bounds.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types

from dpty.lanes.emit import INT32, LANES, WIDTH, Complex, Real, transposed
from dpty.lanes.linking import HelperCompiler
from dpty.lanes.primitives import COMPLEX, REAL, Memory, primitive

Vector = Any  # a real or a complex vector inside compiled code, where it has no Python type
COMPLEX_FLOATS = 2 * LANES  # the floats that a complex vector takes in memory

# Compiled code allocates nothing, so it can do without Numba's reference counts (_nrt).
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# Decorators for functions that only other compiled code calls.
compiled = njit(no_cpython_wrapper=True, forceinline=False, pipeline_class=HelperCompiler, **OPTIONS)
inlined = njit(no_cpython_wrapper=True, forceinline=True, pipeline_class=HelperCompiler, **OPTIONS)
# Values for a flag of an inlined loop. A loop that is called with each of them is compiled twice, and the PLAIN copy,
# which the default solver takes, loses the branches that it does not need.
PLAIN = np.True_
GENERAL = np.False_


@primitive(COMPLEX)
def load(strips: Memory, index: ir.Value) -> Complex:
    """Return complex vector number `index` of an array (..., 32)."""
    return Complex.load(strips.builder, strips.at(index, COMPLEX_FLOATS))


@primitive(types.none)
def store(strips: Memory, index: ir.Value, value: Complex) -> None:
    """Set complex vector number `index` of an array (..., 32)."""
    value.store(strips.at(index, COMPLEX_FLOATS))


@primitive(REAL)
def load_real(floats: Memory, first: ir.Value) -> Real:
    """Return the 16 elements of a float32 array from `first` on."""
    return Real.load(floats.builder, floats.at(first, 1))


@primitive(types.none)
def store_real(floats: Memory, first: ir.Value, value: Real) -> None:
    """Set the 16 elements of a float32 array from `first` on."""
    value.store(floats.at(first, 1))


@primitive(COMPLEX)
def load_pixels(image: Memory, first: ir.Value) -> Complex:
    """Return the 16 pixels from `first` on of an ordinary complex64 array, whose real and imaginary parts alternate."""
    first_half = Real.load(image.builder, image.at(first, 2), 0)
    second_half = Real.load(image.builder, image.at(first, 2), LANES)
    re = first_half.shuffled(second_half, range(0, COMPLEX_FLOATS, 2))
    im = first_half.shuffled(second_half, range(1, COMPLEX_FLOATS, 2))
    return Complex(re, im)


@primitive(types.none)
def store_pixels(image: Memory, first: ir.Value, value: Complex) -> None:
    """Set the 16 pixels from `first` on of an ordinary complex64 array."""
    alternating = []
    for pixel in range(LANES):
        alternating += [pixel, LANES + pixel]
    for offset in (0, LANES):
        half = value.re.shuffled(value.im, alternating[offset : offset + LANES])
        half.store(image.at(first, 2), offset)


@primitive(COMPLEX)
def repeat(numbers: Memory, index: ir.Value) -> Complex:
    """Return a vector with one element of an ordinary complex64 array in every lane."""
    return Complex.broadcast(numbers.builder, numbers.at(index, 2))


@primitive(types.none)
def prefetch(floats: Memory, first: ir.Value) -> None:
    """Ask the processor for the cache line of a float that is needed soon. The address need not be valid."""
    address = floats.at(first, 1)
    signature = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
    function = floats.builder.module.declare_intrinsic("llvm.prefetch", [address.type], signature)
    for_reading = INT32(0)
    keep_in_all_caches = INT32(3)
    as_data = INT32(1)
    floats.builder.call(function, [address, for_reading, keep_in_all_caches, as_data])


@primitive(types.none)
def transpose_block(source: Memory, first: ir.Value, target: Memory, target_first: ir.Value) -> None:
    """Transpose the 16 complex vectors from `first` on, as a square, into the 16 from `target_first` on."""
    read = source.at(first, COMPLEX_FLOATS)
    write = target.at(target_first, COMPLEX_FLOATS)
    corners = range(0, LANES, WIDTH)  # of the squares that fit in the registers
    part_offsets = (0, LANES)  # of the real and of the imaginary parts
    for top, left, part in itertools.product(corners, corners, part_offsets):
        offsets = [COMPLEX_FLOATS * (top + row) + part + left for row in range(WIDTH)]
        rows = [Real.load(source.builder, read, offset, WIDTH) for offset in offsets]
        for number, column in enumerate(transposed(rows)):
            column.store(write, COMPLEX_FLOATS * (left + number) + part + top)


@primitive(REAL)
def real(number: Real) -> Real:
    """Return a vector with a float in every lane."""
    return number


@primitive(COMPLEX)
def from_parts(re: Real, im: Real) -> Complex:
    """Return re + i im, of real vectors or floats."""
    return Complex(re, im)


@primitive(COMPLEX)
def conj(value: Complex) -> Complex:
    return value.conjugate()


@primitive(COMPLEX)
def times_i(value: Complex) -> Complex:
    return value.times_i()


@primitive(REAL)
def power(value: Complex) -> Real:
    """Return |value|^2."""
    return value.re * value.re + value.im * value.im


@primitive(REAL)
def dot(a: Complex, b: Complex) -> Real:
    """Return Re(conj(a) b), lane by lane."""
    return a.re * b.re + a.im * b.im


@primitive(REAL)
def sqrt(value: Real) -> Real:
    return value.sqrt()


@primitive(REAL)
def log(value: Real) -> Real:
    return value.log()


@primitive(REAL)
def maximum(a: Real, b: Real) -> Real:
    """Return the larger of the two, lane by lane."""
    return _larger(a, b)


@primitive(REAL)
def where_usable(amplitude: Real, then: Real, otherwise: Real) -> Real:
    """Return `then` where a pixel was measured, and `otherwise` where a negative amplitude marks it as masked."""
    return amplitude.choose(">=", 0.0, then, otherwise)


@primitive(types.float32)
def total(value: Real) -> ir.Value:
    """Return the sum of the lanes, as a float."""
    return _reduce_lanes(value, operator.add)


@primitive(types.float32)
def largest(value: Real) -> ir.Value:
    """Return the largest of the lanes, as a float."""
    return _reduce_lanes(value, _larger)


def _larger(a: Real, b: Real) -> Real:
    return a.choose(">", b, a, b)


def _reduce_lanes(value: Real, combine: Callable[[Real, Real], Real]) -> ir.Value:
    """Combine all lanes into one number, in four steps that each pair a lane with the one that differs in one bit."""
    for bit in (8, 4, 2, 1):
        partners = value.shuffled(value, [lane ^ bit for lane in range(LANES)])
        value = combine(value, partners)
    return value.builder.extract_element(value.value, INT32(0))

"""Sixteen FFTs at once, in place, along the rows of a strip. Neither direction is normalised.

This is the mixed-radix algorithm of J. W. Cooley and J. W. Tukey, Math. Comp. 19, 297 (1965). The forward transform
decimates in frequency, and leaves the spectrum in the order of `layout.slot_order`. The inverse decimates in time, and
takes it in that order. So nothing is ever reordered.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from dpty.lanes.emit import LANES, WIDTH, Complex, dft
from dpty.lanes.layout import (
    FIRST_ROOT,
    FIRST_TWIDDLE,
    RADIX,
    STRIDE,
    TWIDDLED_RADICES,
    UNROLLED_RADICES,
    Axis,
    slot_order,
)
from dpty.lanes.primitives import Memory, primitive
from dpty.lanes.vector import COMPLEX_FLOATS, compiled, conj, from_parts, load, repeat, store, times_i, transpose_block


def _emit_butterfly(
    rows: list[ir.Value], lane: int, twiddles: Memory, first_twiddle: ir.Value | None, inverse: bool
) -> None:
    """Emit one butterfly in place, on WIDTH lanes from `lane` on of the vectors at the addresses `rows`.

    Forward, it is a small DFT whose outputs are multiplied by their twiddle factors. The inverse is its adjoint.
    `first_twiddle` is None if all factors are 1.
    """
    builder = twiddles.builder
    rows_by_frequency = [rows[slot] for slot in np.argsort(slot_order(len(rows)))]

    def twiddled(values: list[Complex]) -> list[Complex]:
        if first_twiddle is None:
            return values
        products = [values[0]]
        for k in range(1, len(values)):
            address = twiddles.at(builder.add(first_twiddle, first_twiddle.type(k)), 2)
            factor = Complex.broadcast(builder, address, WIDTH)
            products.append(values[k].times_conjugate(factor) if inverse else values[k] * factor)
        return products

    if inverse:
        inputs = [Complex.load(builder, row, lane, WIDTH) for row in rows_by_frequency]
        outputs = dft(twiddled(inputs), sign=1)
        targets = rows
    else:
        inputs = [Complex.load(builder, row, lane, WIDTH) for row in rows]
        outputs = twiddled(dft(inputs, sign=-1))
        targets = rows_by_frequency
    for output, target in zip(outputs, targets, strict=True):
        output.store(target, lane)


def _unrolled_pass(name: str, inverse: bool, with_twiddles: bool) -> Any:
    """Return a primitive that does one whole pass, of any of the unrolled radices.

    Its loops are emitted directly, which compiles much sooner than the same loops written for Numba. A pass without
    twiddle factors must have a stride of 1.
    """

    def emit(
        strip: Memory, size: ir.Value, radix: ir.Value, stride: ir.Value, twiddles: Memory, first_twiddle: ir.Value
    ) -> None:
        builder = strip.builder
        constant = size.type
        # What is emitted for each radix reads:
        #     if radix == points:
        #         for block in range(0, size, stride * radix):
        #             for offset in range(stride):
        #                 butterfly of the rows block + offset + k * stride
        for points in TWIDDLED_RADICES if with_twiddles else UNROLLED_RADICES:
            with (
                builder.if_then(builder.icmp_signed("==", radix, constant(points))),
                cgutils.for_range_slice(builder, constant(0), size, builder.mul(stride, radix)) as (block, _),
                cgutils.for_range(builder, stride if with_twiddles else constant(1)) as offset,
            ):
                own_twiddles = builder.add(first_twiddle, builder.mul(offset.index, constant(points)))
                for lane in range(0, LANES, WIDTH):
                    first_row = builder.add(block, offset.index)
                    rows = [
                        strip.at(builder.add(first_row, builder.mul(stride, constant(k))), COMPLEX_FLOATS)
                        for k in range(points)
                    ]
                    _emit_butterfly(rows, lane, twiddles, own_twiddles if with_twiddles else None, inverse)

    emit.__name__ = name
    return primitive(types.none)(emit)


_forward_pass = _unrolled_pass("forward_pass", inverse=False, with_twiddles=True)
_last_forward_pass = _unrolled_pass("last_forward_pass", inverse=False, with_twiddles=False)
_inverse_pass = _unrolled_pass("inverse_pass", inverse=True, with_twiddles=True)
_first_inverse_pass = _unrolled_pass("first_inverse_pass", inverse=True, with_twiddles=False)


@compiled
def _prime_pass(strip: np.ndarray, axis: Axis, number: int, back: bool, spare: np.ndarray) -> None:
    """Do pass `number`, of any odd radix, by direct DFTs. This is `emit._odd_dft` with its loops left in."""
    radix = axis.passes[number, RADIX]
    stride = axis.passes[number, STRIDE]
    first_root = axis.passes[number, FIRST_ROOT]
    half = radix // 2
    for block in range(0, axis.size, radix * stride):
        for offset in range(stride):
            first_row = block + offset
            first_twiddle = axis.passes[number, FIRST_TWIDDLE] + offset * radix

            # Keep the sum and the difference of each pair of inputs j and radix - j in `spare`.
            first_input = load(strip, first_row)
            zero_frequency = first_input
            for j in range(1, half + 1):
                a = load(strip, first_row + j * stride)
                b = load(strip, first_row + (radix - j) * stride)
                if back:
                    a *= conj(repeat(axis.twiddles, first_twiddle + j))
                    b *= conj(repeat(axis.twiddles, first_twiddle + radix - j))
                store(spare, 2 * j - 2, a + b)
                store(spare, 2 * j - 1, b - a if back else a - b)  # the inverse has sines of the other sign
                zero_frequency += a + b
            store(strip, first_row, zero_frequency)

            for k in range(1, half + 1):
                cosine_part = first_input
                sine_part = from_parts(0.0, 0.0)
                exponent = 0  # j k modulo the radix, kept up without a division
                for pair in range(half):
                    exponent += k - radix if exponent + k >= radix else k
                    root = axis.twiddles[np.uint64(first_root + exponent)]  # unsigned, so Numba tests no sign
                    cosine_part += load(spare, 2 * pair) * root.real
                    sine_part += load(spare, 2 * pair + 1) * root.imag
                a = cosine_part + times_i(sine_part)
                b = cosine_part - times_i(sine_part)
                if not back:
                    a *= repeat(axis.twiddles, first_twiddle + k)
                    b *= repeat(axis.twiddles, first_twiddle + radix - k)
                store(strip, first_row + k * stride, a)
                store(strip, first_row + (radix - k) * stride, b)


@compiled
def transform(strip: np.ndarray, axis: Axis, back: bool, spare: np.ndarray | None) -> None:
    """Replace `strip` (row, 32) by its FFT, or with `back` by the adjoint. `spare` comes from `layout.spare_strip`."""
    count = len(axis.passes)
    for step in range(count):
        number = count - 1 - step if back else step
        radix = axis.passes[number, RADIX]
        stride = axis.passes[number, STRIDE]
        first_twiddle = axis.passes[number, FIRST_TWIDDLE]
        if spare is not None and radix > 5 and radix != 8:  # not one of UNROLLED_RADICES
            _prime_pass(strip, axis, number, back, spare)
        elif back and stride == 1:
            _first_inverse_pass(strip, axis.size, radix, stride, axis.twiddles, first_twiddle)
        elif back:
            _inverse_pass(strip, axis.size, radix, stride, axis.twiddles, first_twiddle)
        elif stride == 1:
            _last_forward_pass(strip, axis.size, radix, stride, axis.twiddles, first_twiddle)
        else:
            _forward_pass(strip, axis.size, radix, stride, axis.twiddles, first_twiddle)


@compiled
def spread(strip: np.ndarray, number: int, spectrum: np.ndarray) -> None:
    """Transpose strip `number` of an image, (y, 32), into its place in `spectrum`, (strip of y, x, 32)."""
    for block in range(len(spectrum)):
        transpose_block(strip, block * LANES, spectrum, block * spectrum.shape[1] + number * LANES)


@compiled
def gather(strip: np.ndarray, number: int, spectrum: np.ndarray) -> None:
    """Fill `strip`, (y, 32), with strip `number` of the image, transposed out of `spectrum`, (strip of y, x, 32)."""
    for block in range(len(spectrum)):
        transpose_block(spectrum, block * spectrum.shape[1] + number * LANES, strip, block * LANES)

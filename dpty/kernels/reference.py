"""The kernel in plain array operations: the statement of what the fast one must compute."""

from __future__ import annotations

import math

import numpy as np
from array_api_compat import array_namespace

from dpty.kernels.interface import Fit, Frames, Optics, PieSteps, Sums, Swept
from dpty.maths.projections import TINY, Array, Rule, correction, modulus


def pack(amplitude: Array, optics: Optics) -> Array:
    if optics.transfer is not None:
        return amplitude
    return array_namespace(amplitude).fft.ifftshift(amplitude, axes=(-2, -1))


def resident(packed: np.ndarray) -> np.ndarray:
    return packed


def sweep(frames: Frames, obj: Array, probe: Array, order: np.ndarray, steps: PieSteps, locate: bool = False) -> Swept:
    xp = array_namespace(obj)
    obj = xp.asarray(obj, copy=True)
    illumination = xp.zeros(obj.shape, dtype=xp.float32)
    fits = []
    for index in order:
        view = View(frames, index, xp)
        window, beam = obj[view.window], view.shifted(probe)
        field = view.to_detector(window * beam)
        fits.append(view.compare(field))
        change = view.from_detector(correction(field, frames.amplitude[index], Rule())[0])
        fits[-1] += view.pull(window, beam, change) if locate else []
        power = modulus(beam) ** 2
        probe = probe + view.unshifted(xp.conj(window) * change) * (steps.probe / (xp.max(xp.abs(window)) ** 2 + TINY))
        damping = (1 - steps.alpha) * power + steps.alpha * xp.max(power) + TINY
        obj[view.window] += xp.sum(xp.conj(beam) * change, axis=0) * (steps.object / damping)
        illumination[view.window] += power
    return Swept(obj, probe, illumination, _stacked(fits))


def back_project(
    frames: Frames,
    obj: Array,
    probe: Array,
    order: np.ndarray,
    weight: np.ndarray,
    rule: Rule,
    state: Array | None = None,
    for_probe: bool = False,
    locate: bool = False,
) -> Sums:
    xp = array_namespace(obj)
    object_sum, illumination = xp.zeros_like(obj), xp.zeros(obj.shape, dtype=xp.float32)
    probe_sum, exposure = xp.zeros_like(probe), xp.zeros(probe.shape[1:], dtype=xp.float32)
    fits, states = [], {}
    for index, share in zip(order.tolist(), weight.tolist(), strict=True):
        view = View(frames, index, xp)
        window, beam = obj[view.window], view.shifted(probe)
        field = view.to_detector(window * beam)
        fits.append(view.compare(field))
        change, kept = correction(field, frames.amplitude[index], rule, None if state is None else state[index])
        if kept is not None:
            states[index] = kept
        change = view.from_detector(change)
        fits[-1] += view.pull(window, beam, change) if locate else []
        change = share * change
        object_sum[view.window] += xp.sum(xp.conj(beam) * change, axis=0)
        illumination[view.window] += share * modulus(beam) ** 2
        if for_probe:
            probe_sum += view.unshifted(xp.conj(window) * change)
            exposure += share * xp.abs(window) ** 2
    new_state = xp.stack([states[index] for index in sorted(states)]) if states else None
    return Sums(object_sum, illumination, probe_sum, exposure, _stacked(fits), new_state)


class View:
    """The linear maps of one frame, on fields (mode, y, x). Far-field frames are in FFT order."""

    def __init__(self, frames: Frames, index: int, xp: Array) -> None:
        self.xp = xp
        self.measured = frames.amplitude[index]
        (top, left), (rows, columns) = frames.corner[index].tolist(), frames.optics.shape
        self.window = (slice(top, top + rows), slice(left, left + columns))
        self.ky, self.kx = xp.fft.fftfreq(rows)[:, None], xp.fft.fftfreq(columns)[None, :]
        self.ramp = None
        self.transfer = None if frames.optics.transfer is None else xp.asarray(frames.optics.transfer)
        if frames.shift is not None:
            down, across = frames.shift[index].tolist()
            self.ramp = xp.astype(xp.exp(-2j * math.pi * (down * self.ky + across * self.kx)), xp.complex64)
            if self.transfer is not None:
                # The detector moves with the probe, so the image is shifted back.
                self.transfer = self.transfer * xp.conj(self.ramp)

    def shifted(self, probe: Array) -> Array:
        return probe if self.ramp is None else self._filtered(probe, self.ramp)

    def unshifted(self, probe: Array) -> Array:
        return probe if self.ramp is None else self._filtered(probe, self.xp.conj(self.ramp))

    def to_detector(self, wave: Array) -> Array:
        if self.transfer is None:
            return self.xp.fft.fftn(wave, axes=(-2, -1), norm="ortho")
        return self._filtered(wave, self.transfer)

    def from_detector(self, field: Array) -> Array:
        if self.transfer is None:
            return self.xp.fft.ifftn(field, axes=(-2, -1), norm="ortho")
        return self._filtered(field, self.xp.conj(self.transfer))

    def compare(self, field: Array) -> list[float]:
        """One row of a Fit: the misfit, then three moments each of the measured and the modelled frame."""
        xp = self.xp
        measured, modelled = (xp.where(self.measured >= 0, size, 0) for size in (self.measured, modulus(field)))
        moments = [xp.sum(size**2 * lever) for size in (measured, modelled) for lever in (1, self.ky, self.kx)]
        return [float(value) for value in (xp.sum((measured - modelled) ** 2), *moments)]

    def pull(self, window: Array, beam: Array, change: Array) -> list[float]:
        if self.ramp is None:
            return []
        xp = self.xp
        wanted, light = (xp.fft.fftn(field, axes=(-2, -1), norm="ortho") for field in (xp.conj(window) * change, beam))
        return [float(xp.sum(2 * math.pi * k * xp.imag(xp.conj(wanted) * light))) for k in (self.ky, self.kx)]

    def _filtered(self, wave: Array, response: Array) -> Array:
        return self.xp.fft.ifftn(self.xp.fft.fftn(wave, axes=(-2, -1)) * response, axes=(-2, -1))


def _stacked(rows: list[list[float]]) -> Fit:
    table = np.array(rows) if rows else np.zeros((0, 7))
    return Fit(table[:, 0], table[:, 1:4], table[:, 4:7], table[:, 7:] if table.shape[1] > 7 else None)

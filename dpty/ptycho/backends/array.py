"""The plain backend: a loop over batches of frames that calls the model. It defines what fast backends must compute.

On the CPU a batch is one frame. `array_gpu` runs the same code on CuPy, with many. Parameters come from the host and
results go back to it, once a call, and nothing in between waits for the device.
"""

from __future__ import annotations

from types import ModuleType

import numpy as np

from dpty.maths import projections
from dpty.maths.arrays import Array, array_namespace, to_host
from dpty.maths.projections import TINY, modulus
from dpty.ptycho.backends.batches import ONE_BY_ONE, Batch, Batching, batches_of, empty_state, simultaneous_step
from dpty.ptycho.backends.interface import (
    GRADIENT_STEP,
    Algorithm,
    BackProjection,
    DetectorStep,
    Fit,
    Frames,
    Gradient,
    PIESteps,
    Swept,
)
from dpty.ptycho.model.forward import Corrections, ForwardModel, Placement, Waves, Windows
from dpty.ptycho.model.fourier import IMAGE_AXES, frequencies
from dpty.ptycho.model.geometry import Geometry
from dpty.ptycho.model.illumination import times_per_frame
from dpty.ptycho.model.noise import Noise, with_background_mode
from dpty.ptycho.model.parameters import FrameParameters, Parameters, SharedParameters, TileParameters

WHOLE_WAY = 0.9999  # stands for a full step, whose remainder of zero would have no logarithm


def pack(amplitude: Array, geometry: Geometry) -> Array:
    return geometry.to_field_order(amplitude)


def resident(packed: np.ndarray) -> np.ndarray:
    return packed


def sweep(
    model: ForwardModel,
    frames: Frames,
    parameters: Parameters,
    order: np.ndarray,
    steps: PIESteps,
    *,
    locate: bool = False,
    batching: Batching = ONE_BY_ONE,
) -> Swept:
    xp = batching.xp
    placement = _placement(frames, parameters, xp)
    locate = locate and placement.shift is not None
    now = parameters.converted(xp.asarray)
    now = now.with_object(now.object.copy())
    fits = _FitTable(model, len(order), locate, xp)
    for batch in batches_of(order, batching):
        measured = batch.read(frames.amplitude)
        waves = model.forward(now, placement, batch.frames)
        corrections = model.adjoint(waves, -waves.field * _by_intensity(model.noise, waves, measured), locate)
        fits.record(batch, waves, measured, corrections)

        illumination = _object_preconditioner(waves)
        peak = xp.max(illumination, axis=IMAGE_AXES, keepdims=True)
        damping = (1 - steps.alpha) * illumination + steps.alpha * peak + TINY
        gain = steps.object_step / damping
        if batch.size > 1:
            gain *= _share_of_step(waves.windows, gain * illumination, now.object.shape)
        waves.windows.add_to(now.object, corrections.window * gain)

        peak = xp.max(_probe_preconditioner(waves), axis=IMAGE_AXES, keepdims=True)
        gain = simultaneous_step(steps.probe_step, batch.size) / (peak + TINY)
        now = now.with_probe(now.probe + xp.sum(corrections.probe * gain, axis=1))
    return Swept(parameters.with_object(to_host(now.object)).with_probe(to_host(now.probe)), fits.finished())


def back_project(
    model: ForwardModel,
    frames: Frames,
    parameters: Parameters,
    order: np.ndarray,
    weight: np.ndarray,
    step: DetectorStep = GRADIENT_STEP,
    state: Array | None = None,
    *,
    for_probe: bool = False,
    locate: bool = False,
    batching: Batching = ONE_BY_ONE,
) -> BackProjection:
    xp = batching.xp
    modes = len(parameters.probe) + (parameters.shared.background is not None)
    state_shape = (len(frames.amplitude), modes, *model.geometry.shape)
    state_type = np.result_type(parameters.object, parameters.probe)
    new_state = empty_state(step.algorithm, state, state_shape, state_type, batching)

    placement = _placement(frames, parameters, xp)
    locate = locate and placement.shift is not None
    parameters = parameters.converted(xp.asarray)
    weight = xp.asarray(weight)
    object_sum = xp.zeros_like(parameters.object)
    object_preconditioner = xp.zeros(parameters.object.shape, dtype=xp.float32)
    probe_sum = xp.zeros_like(parameters.probe)
    probe_preconditioner = xp.zeros(model.geometry.shape, dtype=xp.float32)
    fits = _FitTable(model, len(order), locate, xp)
    for batch in batches_of(order, batching):
        measured = batch.read(frames.amplitude)
        waves = model.forward(parameters, placement, batch.frames)
        if step.algorithm == Algorithm.GRADIENT:
            correction = -waves.field * _by_intensity(model.noise, waves, measured)
        else:
            of_batch = None if state is None else batch.read(state).swapaxes(0, 1)
            correction, of_batch = _splitting_correction(step, model.noise, waves, measured, of_batch)
            if new_state is not None:
                batch.write(new_state, of_batch.swapaxes(0, 1))
        corrections = model.adjoint(waves, correction, locate)
        fits.record(batch, waves, measured, corrections)

        share = weight[batch.visits]
        waves.windows.add_to(object_sum, times_per_frame(corrections.window, share))
        waves.windows.add_to(object_preconditioner, times_per_frame(_object_preconditioner(waves), share))
        if for_probe:
            probe_sum += xp.sum(times_per_frame(corrections.probe, share), axis=1)
            probe_preconditioner += xp.sum(times_per_frame(_probe_preconditioner(waves), share), axis=0)
    return BackProjection(
        to_host(object_sum),
        to_host(object_preconditioner),
        to_host(probe_sum),
        to_host(probe_preconditioner),
        fits.finished(),
        state if new_state is None else new_state,
    )


def gradient(
    model: ForwardModel,
    frames: Frames,
    parameters: Parameters,
    order: np.ndarray,
    *,
    locate: bool = False,
    batching: Batching = ONE_BY_ONE,
) -> Gradient:
    xp = batching.xp
    placement = _placement(frames, parameters, xp)
    parameters = parameters.converted(xp.asarray)
    shared, per_frame = parameters.shared, parameters.per_frame
    of_object = xp.zeros_like(parameters.object)
    of_probe = xp.zeros_like(shared.probe)
    of_background = None if shared.background is None else xp.zeros_like(shared.background)
    of_variation = None if shared.probe_variation is None else xp.zeros_like(shared.probe_variation)
    of_weights = None if per_frame.variation_weight is None else xp.zeros_like(per_frame.variation_weight)
    of_flux = None if per_frame.flux is None else xp.zeros_like(per_frame.flux)
    of_position = xp.zeros(placement.corner.shape) if locate else None
    loss = xp.zeros(len(order))
    misfit = xp.zeros(len(order))
    for batch in batches_of(order, batching):
        measured = batch.read(frames.amplitude)
        waves = model.forward(parameters, placement, batch.frames)
        usable = measured >= 0
        loss[batch.visits] = _frame_sums(xp.where(usable, model.noise.loss(waves.intensity, measured**2), 0))
        misfit[batch.visits] = _misfit(*_usable_intensities(waves, measured))
        by_intensity = _by_intensity(model.noise, waves, measured)
        corrections = model.adjoint(waves, -waves.field * by_intensity, locate)

        waves.windows.add_to(of_object, corrections.window)
        of_probe += xp.sum(corrections.probe, axis=1)
        if of_background is not None:
            of_background -= model.geometry.to_frame_order(xp.sum(by_intensity, axis=0)) / 2
        if of_flux is not None:
            by_flux = _frame_sums(by_intensity * modulus(waves.field) ** 2) / waves.illumination.flux
            of_flux[batch.frames] = -by_flux / 2
        if of_position is not None and corrections.position_gradient is not None:
            of_position[batch.frames] = -corrections.position_gradient / 2
        if of_weights is not None and per_frame.variation_weight is not None:
            of_first_mode = corrections.probe[0][:, None]  # (frame, 1, y, x), against the components
            weights = per_frame.variation_weight[batch.frames][:, :, None, None]
            of_variation += xp.sum(xp.conj(weights) * of_first_mode, axis=0)
            of_weights[batch.frames] = _frame_sums(xp.conj(shared.probe_variation) * of_first_mode)
    of_frames = FrameParameters(position_offset=of_position, flux=of_flux, variation_weight=of_weights)
    correction = Parameters(
        SharedParameters(of_probe, of_background, of_variation), TileParameters(of_object, of_frames)
    )
    return Gradient(correction.converted(to_host), to_host(loss), to_host(misfit))


def losses(model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray) -> np.ndarray:
    return gradient(model, frames, parameters, order).loss


def modelled(model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray) -> np.ndarray:
    return model.frames(parameters, frames.placement, order)


def _placement(frames: Frames, parameters: Parameters, xp: ModuleType) -> Placement:
    """Return where the frames lie with the parameters' offsets, in arrays of `xp`."""
    corner, shift = frames.placement.moved(parameters.per_frame.position_offset)
    return Placement(xp.asarray(corner), None if shift is None else xp.asarray(shift))


def _share_of_step(windows: Windows, rate: Array, object_shape: tuple[int, ...]) -> Array:
    """Return the factor (slice, frame, y, x) on the steps of overlapping frames that keeps them from overshooting.

    Each frame alone would take a pixel the share `rate` of the way to where it fits. In turn, they would go
    1 - product(1 - rate) of the way, and at once sum(rate).
    """
    xp = array_namespace(rate)
    rate = xp.minimum(rate, WHOLE_WAY)
    at_once = xp.zeros(object_shape, rate.dtype)
    log_remainder = xp.zeros(object_shape, rate.dtype)
    windows.add_to(at_once, rate)
    windows.add_to(log_remainder, xp.log1p(-rate))
    return windows.cut_from((TINY - xp.expm1(log_remainder)) / (TINY + at_once))


def _by_intensity(noise: Noise, waves: Waves, measured: Array) -> Array:
    """Return the derivative (frame, y, x) of the loss by the modelled intensity, given the measured amplitudes."""
    return array_namespace(measured).where(measured >= 0, noise.gradient(waves.intensity, measured**2), 0)


def _splitting_correction(
    step: DetectorStep, noise: Noise, waves: Waves, measured: Array, state: Array | None
) -> tuple[Array, Array]:
    """Return the correction of the field, and the new state, for the algorithms that keep one."""
    modes = len(waves.field)
    field = with_background_mode(waves.field, waves.background)
    if state is None:
        state = field
    if step.algorithm == Algorithm.DOUGLAS_RACHFORD:
        correction, state = projections.douglas_rachford(field, state, measured, noise.proximal, step.relaxation)
    elif step.algorithm == Algorithm.RAAR:
        correction, state = projections.raar(field, state, measured, step.relaxation)
    elif step.algorithm == Algorithm.TANGENT:
        field[modes:] = 0  # here the field stands for a change of the model, and the background does not change
        correction = projections.tangent(field, state)
    else:
        correction = state - field
    return correction[:modes], state


def _object_preconditioner(waves: Waves) -> Array:
    """Return the intensity (slice, frame, y, x) that falls on each slice."""
    return array_namespace(waves.field).stack([modulus(wave) ** 2 for wave in waves.incident])


def _probe_preconditioner(waves: Waves) -> Array:
    """Return how strongly (frame, y, x) each pixel of the probe shows behind the first slice."""
    return times_per_frame(array_namespace(waves.field).abs(waves.window[0]) ** 2, waves.illumination.flux)


def _usable_intensities(waves: Waves, amplitude: Array) -> tuple[Array, Array]:
    """Return the measured and the modelled intensities (frame, y, x), both zero where nothing was measured."""
    xp = array_namespace(amplitude)
    usable = amplitude >= 0
    return xp.where(usable, amplitude**2, 0), xp.where(usable, waves.intensity, 0)


def _misfit(measured: Array, modelled: Array) -> Array:
    """Return the sum (frame,) of the squared differences of the amplitudes, given the intensities."""
    xp = array_namespace(measured)
    return _frame_sums((xp.sqrt(measured) - xp.sqrt(modelled)) ** 2)


def _frame_sums(images: Array) -> Array:
    return images.sum(axis=IMAGE_AXES)


class _FitTable:
    """Collects the rows of a `Fit`, one batch at a time."""

    def __init__(self, model: ForwardModel, visits: int, locate: bool, xp: ModuleType) -> None:
        self.model = model
        self.levers = (1, *frequencies(model.geometry.shape, xp))
        self.misfit = xp.zeros(visits)
        self.measured = xp.zeros((visits, 3))
        self.modelled = xp.zeros((visits, 3))
        self.position_gradient = xp.zeros((visits, 2)) if locate else None
        self.amplitude_ratio: Array | None = None

    def record(self, batch: Batch, waves: Waves, amplitude: Array, corrections: Corrections) -> None:
        xp = batch.xp
        measured, modelled = _usable_intensities(waves, amplitude)
        self.misfit[batch.visits] = _misfit(measured, modelled)
        for column, lever in enumerate(self.levers):
            self.measured[batch.visits, column] = _frame_sums(measured * lever)
            self.modelled[batch.visits, column] = _frame_sums(modelled * lever)
        if self.position_gradient is not None:
            self.position_gradient[batch.visits] = corrections.position_gradient
        if waves.background is not None:
            ratio = xp.sum(xp.where(amplitude >= 0, amplitude / (xp.sqrt(modelled) + TINY), 1), axis=0)
            self.amplitude_ratio = ratio if self.amplitude_ratio is None else self.amplitude_ratio + ratio

    def finished(self) -> Fit:
        ratio = self.amplitude_ratio
        return Fit(
            to_host(self.misfit),
            to_host(self.measured),
            to_host(self.modelled),
            None if self.position_gradient is None else to_host(self.position_gradient),
            None if ratio is None else self.model.geometry.to_frame_order(to_host(ratio)),
        )

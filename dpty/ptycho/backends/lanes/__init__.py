"""The fast CPU backend: FFTs across 16 vector lanes, fused with the arithmetic around them.

This module translates between the backend interface and the compiled loop in `loop`, which works on strips: 16
columns of an image, or of its spectrum, with real and imaginary parts side by side (see `dpty.lanes.layout`).
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from dpty.lanes.emit import LANES
from dpty.lanes.layout import aligned, from_strips, slots_of_pixels, sources, to_strips
from dpty.maths.projections import UpdateKind
from dpty.ptycho.backends.interface import (
    GRADIENT_STEP,
    UNUSABLE,
    Algorithm,
    BackProjection,
    DetectorStep,
    Fit,
    Frames,
    Gradient,
    PIESteps,
    Swept,
)
from dpty.ptycho.backends.lanes import workspace
from dpty.ptycho.backends.lanes.loop import frame_loop
from dpty.ptycho.backends.lanes.workspace import Job, make_workspace
from dpty.ptycho.backends.support import Workload, compiled_update, require_support, transfer_to_detector
from dpty.ptycho.model.forward import ForwardModel, Placement
from dpty.ptycho.model.geometry import Geometry
from dpty.ptycho.model.interaction import as_slices
from dpty.ptycho.model.parameters import FrameParameters, Parameters, SharedParameters, TileParameters

_NO_STATE = np.zeros((0, 0, 0, 0, 0), np.float32)


def pack(amplitude: np.ndarray, geometry: Geometry) -> np.ndarray:
    pixels = _pixels_of_slots(geometry)
    packed = np.take(amplitude.reshape(len(amplitude), -1), pixels, axis=1, mode="wrap")
    packed[:, pixels < 0] = UNUSABLE
    return packed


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
) -> Swept:
    job = _comparing_job(model, frames, parameters, order, GRADIENT_STEP, locate)
    job = job._replace(
        sequential=True,
        object_step=float(steps.object_step),
        probe_step=float(steps.probe_step),
        alpha=float(steps.alpha),
    )
    _run(model, job)
    parameters = parameters.with_object(job.object.reshape(parameters.object.shape))
    if steps.probe_step:
        parameters = parameters.with_probe(_probe_from_strips(job.probe, model.geometry, job.shifted))
    return Swept(parameters, _fit(model, job))


def back_project(
    model: ForwardModel,
    frames: Frames,
    parameters: Parameters,
    order: np.ndarray,
    weight: np.ndarray,
    step: DetectorStep = GRADIENT_STEP,
    state: np.ndarray | None = None,
    *,
    for_probe: bool = False,
    locate: bool = False,
) -> BackProjection:
    window, object_shape = model.geometry.shape, parameters.object.shape
    state_shape = (*frames.amplitude.shape[:3], len(parameters.probe), 2 * LANES)
    reads_state = state is not None or step.algorithm == Algorithm.TANGENT
    if reads_state and (state is None or state.shape != state_shape):
        raise ValueError(f"These frames need a state of shape {state_shape}.")
    writes_state = step.algorithm not in (Algorithm.GRADIENT, Algorithm.TANGENT)

    job = _comparing_job(model, frames, parameters, order, step, locate)
    job = job._replace(
        # The loop's corrections are for a probe of flux 1, which is what a sweep needs.
        weight=_compiled_form(weight * job.flux[order], np.float64),
        probe_step=float(for_probe),
        object_target=aligned(job.object.shape, np.complex64),
        object_preconditioner=aligned(job.object.shape),
        probe_target=aligned(job.probe.shape),
        probe_preconditioner=aligned((*sources(window, False).shape[:2], 2 * LANES)),
        state=_NO_STATE if state is None else _compiled_form(state, np.float32),
        new_state=aligned(state_shape) if writes_state else _NO_STATE,
    )
    _run(model, job)

    if for_probe:
        probe_sum = _probe_from_strips(job.probe_target, model.geometry, job.shifted)
        probe_preconditioner = from_strips(job.probe_preconditioner[None], window, False)[0].real
    else:
        probe_sum = np.zeros_like(parameters.probe)
        probe_preconditioner = np.zeros(window, np.float32)
    return BackProjection(
        job.object_target.reshape(object_shape),
        job.object_preconditioner.reshape(object_shape),
        probe_sum,
        probe_preconditioner,
        _fit(model, job),
        job.new_state if writes_state else state,
    )


def gradient(
    model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray, *, locate: bool = False
) -> Gradient:
    job = _comparing_job(model, frames, parameters, order, DetectorStep(Algorithm.LIKELIHOOD), locate)
    flux = job.flux[order]
    job = job._replace(
        weight=flux,
        sums_loss=True,
        probe_step=1.0,
        object_target=aligned(job.object.shape, np.complex64),
        probe_target=aligned(job.probe.shape),
        background_target=aligned(job.background.shape),
        variation_target=aligned(job.variation.shape),
    )
    _run(model, job)

    def for_all_frames(of_visits: np.ndarray) -> np.ndarray:
        of_frames = np.zeros((len(job.corner), *of_visits.shape[1:]), of_visits.dtype)
        of_frames[order] = of_visits
        return of_frames

    of_background = of_variation = of_weights = of_flux = of_position = None
    if job.background.size:
        of_background = _unpacked(job.background_target, model.geometry) / 2
    if job.variation.size:
        of_variation = _probe_from_strips(job.variation_target, model.geometry, shifted=True)
        of_weights = for_all_frames((job.variation_weight_target @ [1, 1j] * flux[:, None]).astype(np.complex64))
    if parameters.per_frame.flux is not None:
        of_flux = for_all_frames(job.fit[:, workspace.FLUX_CORRECTION] / (2 * flux))
    if job.locate:
        of_position = for_all_frames(_position_gradient(job) / -2)
    of_probe = _probe_from_strips(job.probe_target, model.geometry, job.shifted)
    of_frames = FrameParameters(position_offset=of_position, flux=of_flux, variation_weight=of_weights)
    of_tile = TileParameters(job.object_target.reshape(parameters.object.shape), of_frames)
    correction = Parameters(SharedParameters(of_probe, of_background, of_variation), of_tile)
    return Gradient(correction, job.fit[:, workspace.LOSS], job.fit[:, workspace.MISFIT])


def losses(model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray) -> np.ndarray:
    job = _comparing_job(model, frames, parameters, order, DetectorStep(Algorithm.LIKELIHOOD), locate=False)
    job = job._replace(weight=np.zeros(len(order)), sums_loss=True, background_target=aligned(job.background.shape))
    _run(model, job)
    return job.fit[:, workspace.LOSS]


def modelled(model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray) -> np.ndarray:
    job = _comparing_job(model, frames, parameters, order, GRADIENT_STEP, locate=False)
    job = job._replace(weight=np.zeros(len(order)), modelled=aligned((len(order), *job.amplitude.shape[1:])))
    _run(model, job)
    return _unpacked(job.modelled, model.geometry)


def _comparing_job(
    model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray, step: DetectorStep, locate: bool
) -> Job:
    """Return a job that models the frames from copies of object and probe, and has those copies as its targets."""
    require_support("lanes", Workload(model, step.algorithm, parameters.names()))
    placement = frames.placement.moved(parameters.per_frame.position_offset)
    _check_shapes(model, parameters, placement.corner[order])
    locate = bool(locate and placement.shift is not None)
    variation, variation_weight = parameters.shared.probe_variation, parameters.per_frame.variation_weight
    if variation is None or variation_weight is None:
        variation_strips = aligned((0, 0, 0, 0))
        variation_weight = np.zeros((0, 0))
    else:
        placement = Placement.at(placement.exact)  # the loop varies the probe only where it shifts it
        variation_strips = _probe_to_strips(variation, shifted=True)
    shifted = placement.shift is not None
    update = compiled_update(step, model.noise)

    # An aligned array has room behind it, so the last row may be overrun by a padded strip.
    slices = aligned(as_slices(parameters.object).shape, np.complex64)
    slices[...] = parameters.object
    probe = _probe_to_strips(parameters.probe, shifted)
    flux = parameters.per_frame.flux
    background = np.zeros((0, 0, 0))
    if parameters.shared.background is not None:
        background = pack(parameters.shared.background[None], model.geometry)[0]
    return Job(
        amplitude=_compiled_form(frames.amplitude, np.float32),
        corner=_compiled_form(placement.corner, np.int64),
        shift=np.zeros((0, 2)) if placement.shift is None else _compiled_form(placement.shift, np.float64),
        in_runs=not locate and not len(variation_strips) and _has_runs(placement, order),
        flux=np.ones(len(placement.corner)) if flux is None else _compiled_form(flux, np.float64),
        background=_compiled_form(background, np.float32),
        amplitude_ratio=aligned(background.shape),
        modelled=aligned((0, 0, 0, 0)),
        background_target=aligned((0, 0, 0)),
        variation=variation_strips,
        variation_weight=_compiled_form(variation_weight, np.complex64),
        variation_target=aligned((0, 0, 0, 0)),
        variation_weight_target=np.zeros((len(order), len(variation_strips), 2)),
        order=_compiled_form(order, np.int64),
        weight=np.ones(len(order)),
        update=int(update.kind),
        parameter=update.parameter,
        state=_NO_STATE,
        new_state=_NO_STATE,
        locate=locate,
        sums_loss=False,
        sequential=False,
        object_step=1.0,
        probe_step=0.0,
        alpha=1.0,
        object=slices,
        object_target=slices,
        object_preconditioner=aligned((0, 0, 0)),
        probe=probe,
        probe_target=probe,
        probe_image=probe,
        image_target=probe,
        probe_preconditioner=aligned((0, 0, 0)),
        fit=np.zeros((len(order), workspace.FIT_COLUMNS)),
    )


def _check_shapes(model: ForwardModel, parameters: Parameters, corner: np.ndarray) -> None:
    """Raise ValueError for anything that would take the compiled loop, which checks no bounds, out of its arrays."""
    window, background = model.geometry.shape, parameters.shared.background
    slices, *patch = as_slices(parameters.object).shape
    if len(corner) and (corner.min() < 0 or np.any(corner.max(0) + window > patch)):
        raise ValueError(f"Some windows lie outside the object patch of shape {patch}.")
    if parameters.probe.shape[1:] != window:
        raise ValueError(f"The probe has shape {parameters.probe.shape}, and the frames {window}.")
    if slices != model.interaction.slices or (background is not None and background.shape != window):
        raise ValueError("The object's slices or the background do not match the model.")
    variation, weights = parameters.shared.probe_variation, parameters.per_frame.variation_weight
    if variation is not None and weights is not None and variation.shape != (weights.shape[1], *window):
        raise ValueError("The probe's variation does not match its weights or the frames.")


def _run(model: ForwardModel, job: Job) -> None:
    image_target = job.probe_target
    if job.shifted:
        image_shape = (len(job.probe), *sources(model.geometry.shape, False).shape[:2], 2 * LANES)
        job = job._replace(probe_image=aligned(image_shape))
        image_target = aligned((0, 0, 0, 0))
        if job.in_runs:
            image_target = job.probe_image if job.sequential else aligned(image_shape)
    work = make_workspace(model, len(job.probe))
    has_state = job.update not in (UpdateKind.AMPLITUDE_GRADIENT, UpdateKind.POISSON_GRADIENT)
    visit_frames = frame_loop(work.detects_spectrum, len(job.object) > 1, has_state)
    visit_frames(work, job._replace(image_target=image_target))


def _has_runs(placement: Placement, order: np.ndarray) -> bool:
    """Return whether most visits have the shift of the one before. A run of a single visit costs a little more."""
    if placement.shift is None:
        return False
    changes = np.diff(placement.shift[order], axis=0).any(1)
    return bool(2 * changes.sum() < len(changes))


def _fit(model: ForwardModel, job: Job) -> Fit:
    return Fit(
        job.fit[:, workspace.MISFIT],
        job.fit[:, workspace.MEASURED : workspace.MODELLED],
        job.fit[:, workspace.MODELLED : workspace.POSITION_GRADIENT],
        _position_gradient(job) if job.locate else None,
        _unpacked(job.amplitude_ratio, model.geometry) if job.amplitude_ratio.size else None,
    )


def _position_gradient(job: Job) -> np.ndarray:
    return job.fit[:, workspace.POSITION_GRADIENT : workspace.LOSS] * job.flux[job.order, None]


def _pixels_of_slots(geometry: Geometry) -> np.ndarray:
    """Return, for each slot (strip, row, lane) of a packed frame, the flat index of its pixel, or -1 for padding."""
    is_spectrum = transfer_to_detector(geometry) is None
    return sources(geometry.shape, spectrum=is_spectrum, centred=is_spectrum)


def _unpacked(packed: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Undo `pack`, for one frame (strip, row, lane) or for several."""
    pixels = _pixels_of_slots(geometry)
    slots = slots_of_pixels(pixels, geometry.shape)
    return np.take(packed.reshape(*packed.shape[:-3], pixels.size), slots, axis=-1, mode="wrap")


def _compiled_form(array: np.ndarray, dtype: type) -> np.ndarray:
    """Return `array` contiguous, aligned and writable. Numba would compile the loop anew for any other kind."""
    return np.require(array, dtype, ["C", "W", "A"])


def _probe_to_strips(probe: np.ndarray, shifted: bool) -> np.ndarray:
    """Return the probe as strips. Shifts act on its spectrum, so with them it stays a spectrum throughout the loop."""
    return to_strips(fft.fft2(probe, norm="forward") if shifted else probe, shifted)


def _probe_from_strips(strips: np.ndarray, geometry: Geometry, shifted: bool) -> np.ndarray:
    probe = from_strips(strips, geometry.shape, shifted)
    return fft.ifft2(probe, norm="forward") if shifted else probe

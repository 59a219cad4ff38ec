"""The array backend on a GPU: the same code on CuPy, in batches as large as the device's memory allows."""

from __future__ import annotations

import math

import numpy as np

from dpty import device
from dpty.maths.arrays import Array
from dpty.ptycho.backends import array
from dpty.ptycho.backends.array import modelled, pack
from dpty.ptycho.backends.batches import Batching
from dpty.ptycho.backends.interface import (
    GRADIENT_STEP,
    BackProjection,
    DetectorStep,
    Frames,
    Gradient,
    PIESteps,
    Swept,
)
from dpty.ptycho.model.forward import ForwardModel
from dpty.ptycho.model.parameters import Parameters

__all__ = ["back_project", "gradient", "losses", "modelled", "pack", "resident", "sweep"]

# In a sweep, so that most frames are modelled after their neighbours' updates. With fewer, an epoch achieves less, and
# with more, the minibatches of a small tile no longer fill the device.
LEAST_BATCHES = 32
MOST_SWEPT_FRAMES = 64  # in a minibatch. The probe is updated once for each, and would be slow to form with more

# The most that a pass holds at once, in bytes. `tests/test_gpu_memory.py` holds every model to these.
BYTES_PER_FRAME_PIXEL = 96  # the measured frame, the loss, the shift's ramp, and the indices of the windows
BYTES_PER_MODE_PIXEL = 112  # the waves, their corrections and states, and cuFFT's work area
BYTES_PER_SLICE_PIXEL = 48  # the windows, their corrections and their preconditioners
BYTES_PER_WAVE_PIXEL = 16  # of which each slice has one for each mode
BYTES_PER_OBJECT_PIXEL = 80  # the object, its sums, and the double precision of `scatter_sum`
BYTES_PER_VISIT = 256  # the frame's own parameters, and its row of the fit


def resident(packed: np.ndarray) -> Array:
    """Return a tile's packed frames on the device if there is room. If not, each pass streams them from the host."""
    with device.in_use():
        return device.cupy().asarray(packed) if device.has_room_to_keep(packed.nbytes) else packed


def sweep(
    model: ForwardModel,
    frames: Frames,
    parameters: Parameters,
    order: np.ndarray,
    steps: PIESteps,
    *,
    locate: bool = False,
) -> Swept:
    with device.in_use():
        batching = plan_pass(model, frames, parameters, order, most_frames=minibatch_size(order))
        return array.sweep(model, frames, parameters, order, steps, locate=locate, batching=batching)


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
) -> BackProjection:
    with device.in_use():
        batching = plan_pass(model, frames, parameters, order, most_frames=len(order))
        return array.back_project(
            model, frames, parameters, order, weight, step, state, for_probe=for_probe, locate=locate, batching=batching
        )


def gradient(
    model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray, *, locate: bool = False
) -> Gradient:
    with device.in_use():
        batching = plan_pass(model, frames, parameters, order, most_frames=len(order))
        return array.gradient(model, frames, parameters, order, locate=locate, batching=batching)


def losses(model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray) -> np.ndarray:
    return gradient(model, frames, parameters, order).loss


def minibatch_size(order: np.ndarray) -> int:
    """Return how many frames a sweep may take at once, or 0 if its tile is so small that it takes them singly."""
    return min(len(order) // LEAST_BATCHES, MOST_SWEPT_FRAMES)


def plan_pass(
    model: ForwardModel, frames: Frames, parameters: Parameters, order: np.ndarray, most_frames: int
) -> Batching:
    """Return the batches in which a pass fits the device, or raise RunError if it does not."""
    _check_shapes(model.geometry.shape, frames, parameters, order)
    variation = parameters.shared.probe_variation
    # A component of the variation costs no more than a mode, and nor does the background.
    modes = len(parameters.probe) + (0 if variation is None else len(variation))
    modes += parameters.shared.background is not None
    slices = model.interaction.slices
    pixel_bytes = BYTES_PER_FRAME_PIXEL + modes * BYTES_PER_MODE_PIXEL
    pixel_bytes += slices * (BYTES_PER_SLICE_PIXEL + modes * BYTES_PER_WAVE_PIXEL)
    frame_bytes = pixel_bytes * math.prod(model.geometry.shape)

    whole_bytes = BYTES_PER_OBJECT_PIXEL * parameters.object.size
    whole_bytes += BYTES_PER_VISIT * max(len(order), len(frames.amplitude))
    whole_bytes += frame_bytes  # the probe and the other shared images, with their sums
    size = device.plan_batches(frame_bytes, whole_bytes, most_frames)
    needed = whole_bytes + size * frame_bytes
    return Batching(device.cupy(), size, lambda state_bytes: device.has_room_to_keep(state_bytes, beside=needed))


def _check_shapes(window: tuple[int, int], frames: Frames, parameters: Parameters, order: np.ndarray) -> None:
    """Raise ValueError for an index out of bounds, which CuPy would wrap around, and a kernel would follow."""
    probe, patch = parameters.probe, parameters.object.shape[-2:]
    if probe.shape[1:] != window or frames.amplitude.shape != (len(frames.placement.corner), *window):
        raise ValueError(f"The probe has shape {probe.shape}, and the frames {frames.amplitude.shape}.")
    corner = frames.placement.moved(parameters.per_frame.position_offset).corner[order]
    if len(order) and (corner.min() < 0 or np.any(corner.max(0) + window > patch)):
        raise ValueError(f"Some windows lie outside the object patch of shape {patch}.")

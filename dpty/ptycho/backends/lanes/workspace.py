"""The arguments of the compiled loop. An array that a job does not use is empty, so that all jobs have one type."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dpty.lanes.emit import LANES
from dpty.lanes.layout import Axis, aligned, padded, plan_axis, spare_strip, to_strips
from dpty.ptycho.backends.support import transfer_to_detector
from dpty.ptycho.model.forward import ForwardModel

# The first column of each field of a `Fit` in `Job.fit`, and the number of columns.
MISFIT = 0
MEASURED = 1
MODELLED = 4
POSITION_GRADIENT = 7
LOSS = 9  # this and the next only with `Job.sums_loss`
FLUX_CORRECTION = 10  # twice that of the flux's logarithm
FIT_COLUMNS = 11
# The columns of `Workspace.peaks`.
BEAM_PEAK = 0
WINDOW_PEAK = 1


class Workspace(NamedTuple):
    """Tables and scratch for one frame at a time, in the layouts of `dpty.lanes.layout`."""

    y: Axis
    x: Axis
    detects_spectrum: bool  # the detector sees the exit wave's spectrum; if not, the wave passes `transfer`
    scale: float  # makes the transform to the detector unitary
    transfer: np.ndarray  # spectrum (strip, row, 32), with the normalisation of a pair of FFTs folded in
    slice_transfer: np.ndarray  # the same from one slice to the next
    detector_spectrum: np.ndarray  # (mode, strip, row, 32) of the wave behind `transfer`, for the position gradient
    incident: np.ndarray  # (slice - 1, mode, strip, row, 32) images of the wave that falls on each later slice
    peaks: np.ndarray  # (slice, 2) the largest |incident wave|^2 and |window|^2
    wave: np.ndarray  # spectra (mode, strip, row, 32) of the exit wave; before and after, scratch for shifts
    strips: np.ndarray  # (mode, 1, row, 32) one image strip of each mode
    spare: np.ndarray | None  # scratch of the FFT
    phasors: np.ndarray  # complex128 scratch for building ramps
    ramp_y: np.ndarray  # (strip, 32) the shift's phase ramp along ky
    ramp_x: np.ndarray  # (row,) complex64, along kx


class Job(NamedTuple):
    """What to do with which frames, and where the results go."""

    amplitude: np.ndarray  # (frame, strip, row, 16)
    corner: np.ndarray  # (frame, 2)
    shift: np.ndarray  # (frame, 2); empty for whole-pixel positions
    in_runs: bool  # visits in a row that have the same shift share it, so that the probe moves once for all of them
    flux: np.ndarray  # (frame,)
    background: np.ndarray  # (strip, row, 16)
    amplitude_ratio: np.ndarray  # laid out like the background; see `Fit`
    modelled: np.ndarray  # (visit, strip, row, 16) receives the modelled intensities; may be empty
    background_target: np.ndarray  # receives twice the background's correction, with `sums_loss`
    variation: np.ndarray  # (component, strip, row, 32) spectra like the probe's; only with shifts
    variation_weight: np.ndarray  # (frame, component) complex64
    variation_target: np.ndarray  # receives the variation's correction; may be empty
    variation_weight_target: np.ndarray  # (visit, component, 2) receives the real and imaginary parts of the weights'
    order: np.ndarray  # (visit,)
    weight: np.ndarray  # (visit,)
    update: int  # an UpdateKind
    parameter: float  # of the update
    state: np.ndarray  # (frame, strip, row, mode, 32); empty to start from the model
    new_state: np.ndarray
    locate: bool  # find the position gradient
    sums_loss: bool  # sum the loss and its gradients, in place of the moments and the preconditioners
    sequential: bool  # scale each frame's updates as PIE does, in place of summing them
    object_step: float
    probe_step: float  # 0 leaves `probe_target` and `probe_preconditioner` alone
    alpha: float
    object: np.ndarray  # (slice, y, x) complex64
    object_target: np.ndarray  # receives the updates; the object itself in a sequential sweep
    object_preconditioner: np.ndarray  # (slice, y, x) float32; empty in a sequential sweep
    probe: np.ndarray  # images, or with shifts the spectra over the number of pixels
    probe_target: np.ndarray  # laid out like the probe; the probe itself in a sequential sweep
    # Without shifts, these two are the two above. With shifts they are images at the present frame's shift.
    probe_image: np.ndarray
    image_target: np.ndarray  # empty if every frame passes its correction on, to be shifted back
    probe_preconditioner: np.ndarray  # image (strip, row, 32), in the real parts
    fit: np.ndarray  # (visit, FIT_COLUMNS)

    @property
    def shifted(self) -> bool:
        return len(self.shift) > 0


def make_workspace(model: ForwardModel, modes: int) -> Workspace:
    """Return the tables and scratch for probes with this many modes."""
    shape, slices = model.geometry.shape, model.interaction.slices
    rows, columns = (padded(size) for size in shape)
    image = (columns // LANES, rows, 2 * LANES)
    spectrum = (rows // LANES, columns, 2 * LANES)
    transfer = transfer_to_detector(model.geometry)
    return Workspace(
        y=plan_axis(shape[0]),
        x=plan_axis(shape[1]),
        detects_spectrum=transfer is None,
        scale=math.prod(shape) ** -0.5 if transfer is None else 1.0,
        transfer=_transfer_strips(transfer),
        slice_transfer=_transfer_strips(model.interaction.transfer),
        detector_spectrum=aligned((0 if transfer is None else modes, *spectrum)),
        incident=aligned((slices - 1, modes, *image)),
        peaks=np.zeros((slices, 2)),
        wave=aligned((modes, *spectrum)),
        strips=aligned((modes, 1, rows, 2 * LANES)),
        spare=spare_strip(*shape),
        phasors=np.zeros(max(rows, columns) + 1, np.complex128),
        ramp_y=aligned((rows // LANES, 2 * LANES)),
        ramp_x=np.ones(columns, np.complex64),
    )


def _transfer_strips(transfer: np.ndarray | None) -> np.ndarray:
    if transfer is None:
        return aligned((0, 0, 0))
    return to_strips(transfer[None] / transfer.size, True)[0]

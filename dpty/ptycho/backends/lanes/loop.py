"""The compiled loop over frames. Each strip goes through as many steps as it can while it is in the cache.

A two-dimensional FFT is one along y on image strips, a transposition (`spread`, or `gather` on the way back), and one
along x on spectrum strips. Between the stages, work.wave holds a wave that has been transformed along y only.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from numba import njit

from dpty.lanes.caching import cached, source_digest
from dpty.lanes.emit import LANES
from dpty.lanes.references import by_reference
from dpty.lanes.strip_fft import gather, spread, transform
from dpty.lanes.vector import OPTIONS
from dpty.ptycho.backends.lanes.detector import correct, correct_by_state
from dpty.ptycho.backends.lanes.sample import probe_gain, transmit, update
from dpty.ptycho.backends.lanes.shift import (
    add_unshifted,
    add_variation,
    apply_ramp,
    apply_transfer,
    carry_to_variation,
    set_ramp,
    take_image_target,
)
from dpty.ptycho.backends.lanes.workspace import BEAM_PEAK, WINDOW_PEAK, Job, Workspace

# Numba inlines a stage before it optimises. As a function of its own, each would optimise the FFT over again.
stage = njit(inline="always", **OPTIONS)
# These are NumPy's booleans, since Numba compiles a function anew for every Python literal that it is called with.
FORWARD, BACK = np.False_, np.True_
TO_DETECTOR, BETWEEN_SLICES = np.False_, np.True_


@stage
def _fetch_image_strip(work: Workspace, number: int) -> None:
    """Transform strip `number` of work.wave back along y, into work.strips."""
    for mode in range(len(work.wave)):
        gather(work.strips[mode, 0], number, work.wave[mode])
        transform(work.strips[mode, 0], work.y, BACK, work.spare)


@stage
def _send_image_strip(work: Workspace, number: int) -> None:
    """Transform work.strips along y, into strip `number` of work.wave."""
    for mode in range(len(work.wave)):
        transform(work.strips[mode, 0], work.y, FORWARD, work.spare)
        spread(work.strips[mode, 0], number, work.wave[mode])


@stage
def _propagate(work: Workspace, job: Job, visit: int, between_slices: bool, back: bool) -> None:
    """Take work.wave through free space, or `back`."""
    for mode in range(len(work.wave)):
        for number in range(work.wave.shape[1]):
            transform(work.wave[mode, number], work.x, FORWARD, work.spare)
            apply_transfer(work, job, visit, mode, number, between_slices, back)
            transform(work.wave[mode, number], work.x, BACK, work.spare)


@stage
def _shift_probe(work: Workspace, job: Job, frame: int) -> None:
    """Leave the probe of a frame in work.wave, shifted, and with its variation."""
    set_ramp(work, job.shift[frame, 0], job.shift[frame, 1])
    for mode in range(len(work.wave)):
        for number in range(work.wave.shape[1]):
            strip = work.wave[mode, number]
            apply_ramp(work, number, job.probe[mode, number], strip)
            if mode == 0:
                add_variation(work, job, frame, number, strip)
            transform(strip, work.x, BACK, work.spare)


@stage
def _pass_slice(work: Workspace, job: Job, depth: int, corner: int, is_in_wave: bool) -> None:
    """Leave the wave behind a slice in work.wave. The incident beam either `is_in_wave`, or is an image already."""
    beam = work.incident[depth - 1] if depth else job.probe_image
    first = corner + depth * job.object[0].size
    work.peaks[depth, BEAM_PEAK] = 0
    work.peaks[depth, WINDOW_PEAK] = 0
    for number in range(beam.shape[1]):
        if is_in_wave:
            for mode in range(len(beam)):
                gather(beam[mode, number], number, work.wave[mode])
                transform(beam[mode, number], work.y, BACK, work.spare)
        transmit(work, job, beam, depth, number, first + number * LANES)
        _send_image_strip(work, number)


@stage
def _correct_spectrum(work: Workspace, job: Job, visit: int, returns: bool, has_state: bool) -> None:
    """Compare the exit wave's spectrum with the frame. If the correction `returns`, leave it in work.wave."""
    for number in range(work.wave.shape[1]):
        for mode in range(len(work.wave)):
            transform(work.wave[mode, number], work.x, FORWARD, work.spare)
        first = number * work.wave.shape[2]
        correct(work, job, visit, number, work.wave, first, work.x.size)
        if has_state:
            correct_by_state(work, job, visit, number, work.wave, first, work.x.size)
        if returns:
            for mode in range(len(work.wave)):
                transform(work.wave[mode, number], work.x, BACK, work.spare)


@stage
def _correct_propagated_image(work: Workspace, job: Job, visit: int, has_state: bool) -> None:
    """Compare the exit wave, after free space, with the frame, and leave the correction in work.wave."""
    _propagate(work, job, visit, TO_DETECTOR, FORWARD)
    for number in range(job.amplitude.shape[1]):
        _fetch_image_strip(work, number)
        correct(work, job, visit, number, work.strips, np.int64(0), work.y.size)
        if has_state:
            correct_by_state(work, job, visit, number, work.strips, np.int64(0), work.y.size)
        _send_image_strip(work, number)
    _propagate(work, job, visit, TO_DETECTOR, BACK)


@stage
def _update_slice(work: Workspace, job: Job, visit: int, depth: int, corner: int, passes_on: bool) -> None:
    """Carry the correction in work.wave to a slice and its beam. With `passes_on`, the beam's is left in work.wave."""
    beam = work.incident[depth - 1] if depth else job.probe_image
    first = corner + depth * job.object[0].size
    for number in range(beam.shape[1] - 1, -1, -1):  # backwards, since the last strips are still in the cache
        _fetch_image_strip(work, number)
        update(work, job, beam, depth, number, first + number * LANES, job.weight[visit])
        if passes_on:
            # This strip's part of work.wave is spent, so it can take what is passed on.
            _send_image_strip(work, number)


@stage
def _shift_back(work: Workspace, job: Job, visit: int) -> None:
    """Add the probe's correction to its target: that of a whole run, or else that of the visit, from work.wave."""
    if job.in_runs:
        for number in range(job.image_target.shape[1]):
            take_image_target(work, job, number)
            _send_image_strip(work, number)
    gain = 1.0 if job.in_runs else probe_gain(work, job, job.weight[visit])
    for mode in range(len(work.wave)):
        for number in range(work.wave.shape[1]):
            transform(work.wave[mode, number], work.x, FORWARD, work.spare)
            add_unshifted(work, job, visit, mode, number, gain)
            if mode == 0:
                carry_to_variation(work, job, visit, number)


@stage
def _ends_run(job: Job, visit: int) -> bool:
    """Return whether the next visit, if there is one, needs the probe shifted anew."""
    if not job.in_runs or visit + 1 == len(job.order):
        return True
    frame = job.order[visit]
    following = job.order[visit + 1]
    return job.shift[frame, 0] != job.shift[following, 0] or job.shift[frame, 1] != job.shift[following, 1]


@cache
def frame_loop(detects_spectrum: bool, is_thick: bool, has_state: bool) -> Callable[[Workspace, Job], int]:
    """Return the loop for one path to the detector, a thin or a thick object, and updates with or without a state.

    To Numba these three are constants. It drops the branches that they rule out, which saves a third of the compiling.
    """
    # Numba's cache notices changes to this file and to closure values, but not to the functions called.
    digest = source_digest(Path(__file__).parent)

    def visit_frames(whole_workspace: Workspace, whole_job: Job) -> int:
        work = by_reference(whole_workspace)
        job = by_reference(whole_job)
        shifted = len(job.shift) > 0
        shifts_back = shifted and (job.probe_step > 0 or job.locate)
        needs_shift = shifted
        set_ramp(work, 0.0, 0.0)
        for visit in range(len(job.order)):
            frame = job.order[visit]
            corner = job.corner[frame, 0] * job.object.shape[2] + job.corner[frame, 1]
            if needs_shift:
                _shift_probe(work, job, frame)
            for depth in range(len(job.object)):
                if is_thick and depth:
                    _propagate(work, job, visit, BETWEEN_SLICES, FORWARD)
                _pass_slice(work, job, depth, corner, needs_shift or depth > 0)

            returns = job.weight[visit] != 0 or job.locate
            if detects_spectrum:
                _correct_spectrum(work, job, visit, returns, has_state)
            else:
                _correct_propagated_image(work, job, visit, has_state)

            if returns:
                for depth in range(len(job.object) - 1, -1, -1):
                    _update_slice(work, job, visit, depth, corner, depth > 0 or (shifts_back and not job.in_runs))
                    if is_thick and depth:
                        _propagate(work, job, visit, BETWEEN_SLICES, BACK)
            needs_shift = shifted and _ends_run(job, visit)
            if needs_shift and shifts_back and (returns or job.in_runs):
                _shift_back(work, job, visit)
        return digest

    return cached(visit_frames, **OPTIONS)

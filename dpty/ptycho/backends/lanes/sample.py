"""One strip of a window at the sample: forming the exit wave, and carrying its correction to object and probe.

`beam` is the wave (mode, strip, row, 32) that falls on slice `depth`, `number` is the strip, and `first` is the flat
index of the strip's first pixel in the object. Each loop is compiled in several forms: PLAIN, for a sweep with one
mode, has no branches, and GENERAL does everything.
"""

from __future__ import annotations

import numpy as np

from dpty.lanes.emit import LANES
from dpty.lanes.vector import (
    GENERAL,
    PLAIN,
    compiled,
    conj,
    from_parts,
    inlined,
    largest,
    load,
    load_pixels,
    load_real,
    maximum,
    power,
    prefetch,
    real,
    store,
    store_pixels,
    store_real,
)
from dpty.maths.projections import TINY
from dpty.ptycho.backends.lanes.workspace import BEAM_PEAK, WINDOW_PEAK, Job, Workspace

# The rows of a strip lie far apart in the object, so the processor does not foresee them. Rows fetched later than this
# arrive too late, and rows fetched much sooner displace others from the cache.
PREFETCH_ROWS = 10
IN_TURN, SUMMED = np.True_, np.False_  # how the frames' updates are applied, as constants that compile out a branch


@inlined
def _prefetch_pixels(image: np.ndarray, first: int) -> None:
    """Fetch 16 complex pixels, which may lie on three cache lines."""
    prefetch(image, 2 * first)
    prefetch(image, 2 * first + LANES)
    prefetch(image, 2 * first + 2 * LANES - 1)


@compiled
def transmit(work: Workspace, job: Job, beam: np.ndarray, depth: int, number: int, first: int) -> None:
    """Set work.strips to window * beam, and raise the slice's work.peaks to those of this strip."""
    if len(beam) == 1:
        _transmit(work, job, beam, depth, number, first, PLAIN)
    else:
        _transmit(work, job, beam, depth, number, first, GENERAL)


@inlined
def _transmit(work: Workspace, job: Job, beam: np.ndarray, depth: int, number: int, first: int, plain: bool) -> None:
    obj = job.object
    strips = work.strips
    width = obj.shape[2]
    modes = 1 if plain else len(beam)
    rows = beam.shape[2]
    mode_stride = beam.shape[1] * rows
    beam_peak = window_peak = real(0.0)
    for row in range(work.y.size):
        pixel = first + row * width
        _prefetch_pixels(obj, pixel + PREFETCH_ROWS * width)
        window = load_pixels(obj, pixel)
        intensity = real(0.0)
        for mode in range(modes):
            incident = load(beam, mode * mode_stride + number * rows + row)
            intensity += power(incident)
            store(strips, mode * rows + row, window * incident)
        beam_peak = maximum(beam_peak, intensity)
        window_peak = maximum(window_peak, power(window))
    inside = load_real(work.x.inside, number * LANES)
    work.peaks[depth, BEAM_PEAK] = max(work.peaks[depth, BEAM_PEAK], largest(beam_peak))
    work.peaks[depth, WINDOW_PEAK] = max(work.peaks[depth, WINDOW_PEAK], largest(window_peak * inside))


@inlined
def probe_gain(work: Workspace, job: Job, weight: float) -> float:
    """Return the factor with which a frame's correction is added to the probe's target."""
    return job.probe_step * (1 / (work.peaks[0, WINDOW_PEAK] + TINY) if job.sequential else weight)


@compiled
def update(work: Workspace, job: Job, beam: np.ndarray, depth: int, number: int, first: int, weight: float) -> None:
    """Carry the correction in work.strips to the object and the probe.

    With no `job.image_target`, or behind another slice, conj(window) times the correction is left in work.strips to
    be passed on.
    """
    if len(beam) == 1 and job.sequential:
        _update(work, job, beam, depth, number, first, weight, PLAIN, IN_TURN)
    elif len(beam) == 1 and job.sums_loss:
        _update(work, job, beam, depth, number, first, weight, PLAIN, SUMMED)
    else:
        _update(work, job, beam, depth, number, first, weight, GENERAL, job.sequential)


@inlined
def _update(
    work: Workspace,
    job: Job,
    beam: np.ndarray,
    depth: int,
    number: int,
    first: int,
    weight: float,
    plain: bool,
    sequential: bool,
) -> None:
    obj = job.object
    target = job.object_target
    illumination = job.object_preconditioner
    strips = work.strips
    width = obj.shape[2]
    modes = 1 if plain else len(beam)
    rows = beam.shape[2]
    mode_stride = beam.shape[1] * rows

    passed_on = len(job.image_target) == 0 or depth > 0
    preconditions = not plain and not job.sums_loss
    for_probe = job.probe_step > 0 and depth == 0
    share = real(weight)
    damping_floor = real(job.alpha * work.peaks[depth, BEAM_PEAK] + TINY)
    damping_slope = real(1 - job.alpha)
    object_step = real(job.object_step * weight)
    probe_step = real(1.0 if passed_on else probe_gain(work, job, weight))
    for row in range(work.y.size):
        pixel = first + row * width
        upcoming = pixel + PREFETCH_ROWS * width
        _prefetch_pixels(obj, upcoming)
        window = load_pixels(obj, pixel)
        to_probe = conj(window) * probe_step
        object_correction = from_parts(0.0, 0.0)
        intensity = real(0.0)
        for mode in range(modes):
            slot = mode * mode_stride + number * rows + row
            incident = load(beam, slot)
            correction = load(strips, mode * rows + row)
            object_correction += conj(incident) * correction
            intensity += power(incident)
            if passed_on:
                store(strips, mode * rows + row, to_probe * correction)
            elif for_probe:
                store(job.image_target, slot, load(job.image_target, slot) + to_probe * correction)
        if sequential:
            damping = intensity * damping_slope + damping_floor
            store_pixels(target, pixel, window + object_correction * (object_step / damping))
            continue
        _prefetch_pixels(target, upcoming)
        store_pixels(target, pixel, load_pixels(target, pixel) + object_correction * share)
        if preconditions:
            prefetch(illumination, upcoming)
            prefetch(illumination, upcoming + LANES - 1)
            store_real(illumination, pixel, load_real(illumination, pixel) + intensity * share)
            if for_probe:
                slot = 2 * LANES * (number * rows + row)
                summed = load_real(job.probe_preconditioner, slot) + power(window) * share
                store_real(job.probe_preconditioner, slot, summed)

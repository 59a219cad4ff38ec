"""The updates of `dpty.maths.projections`, on one strip of the detector.

`fields` holds the field for a flux of 1, before `work.scale` makes it unitary. Mode m of strip `number` has `rows`
vectors, which start at vector `first + m * (vectors in fields[0])`. Each update replaces the field by its correction.
"""

from __future__ import annotations

import math

import numpy as np

from dpty.lanes.emit import LANES
from dpty.lanes.vector import (
    GENERAL,
    PLAIN,
    Vector,
    compiled,
    dot,
    from_parts,
    inlined,
    load,
    load_real,
    maximum,
    power,
    prefetch,
    real,
    sqrt,
    store,
    store_real,
    total,
    where_usable,
)
from dpty.maths.projections import TINY, UpdateKind
from dpty.ptycho.backends.lanes.likelihood import correct_by_likelihood, gain_and_loss
from dpty.ptycho.backends.lanes.workspace import MEASURED, MISFIT, MODELLED, Job, Workspace

AMPLITUDE_GRADIENT = int(UpdateKind.AMPLITUDE_GRADIENT)
POISSON_GRADIENT = int(UpdateKind.POISSON_GRADIENT)
DR_POISSON = int(UpdateKind.DR_POISSON)
RAAR = int(UpdateKind.RAAR)
REPROJECT = int(UpdateKind.REPROJECT)
TANGENT = int(UpdateKind.TANGENT)


@compiled
def correct(work: Workspace, job: Job, visit: int, number: int, fields: np.ndarray, first: int, rows: int) -> None:
    """Add one strip's sums to the visit's row of `job.fit`. For a gradient, replace the field by its correction."""
    if job.sums_loss:
        correct_by_likelihood(work, job, visit, number, fields, first, rows)
    elif _is_plain(job, len(fields)):
        _compare(work, job, visit, number, fields, first, rows, PLAIN)
    else:
        _compare(work, job, visit, number, fields, first, rows, GENERAL)


@inlined
def _is_plain(job: Job, modes: int) -> bool:
    has_extras = job.background.size > 0 or job.modelled.size > 0
    return modes == 1 and job.update == AMPLITUDE_GRADIENT and job.parameter == 0 and not has_extras


@compiled
def correct_by_state(
    work: Workspace, job: Job, visit: int, number: int, fields: np.ndarray, first: int, rows: int
) -> None:
    """After `correct`, replace the field by the correction of an update that has a state at the detector."""
    if job.update == TANGENT:
        _tangent(work, job, job.order[visit], number, fields, first, rows)
    else:
        _split(work, job, job.order[visit], number, fields, first, rows)


@inlined
def _compare(
    work: Workspace, job: Job, visit: int, number: int, fields: np.ndarray, first: int, rows: int, plain: bool
) -> None:
    """Add to the fit, and make the gradient step if that is the job's update. `plain` compiles out the branches."""
    frame = job.order[visit]
    amplitude = job.amplitude[frame, number]
    upcoming = job.amplitude[job.order[min(visit + 1, len(job.order) - 1)], number]
    has_background = not plain and job.background.size > 0
    keeps_model = not plain and job.modelled.size > 0
    frame_start = visit * job.amplitude.shape[1] * amplitude.size
    strip_start = number * amplitude.size
    modes = 1 if plain else len(fields)
    mode_stride = fields[0].size // (2 * LANES)
    scale = real(work.scale)
    to_intensity = scale * scale * job.flux[frame]
    zero = real(0.0)
    one = real(1.0)

    misfit = measured_sum = modelled_sum = measured_times_kx = modelled_times_kx = zero
    for row in range(rows):
        prefetch(upcoming, row * LANES)
        stored = load_real(amplitude, row * LANES)
        intensity = power(load(fields, first + row))
        for mode in range(1, modes):
            intensity += power(load(fields, first + mode * mode_stride + row))
        intensity *= to_intensity
        slot = strip_start + row * LANES
        if has_background:
            intensity += load_real(job.background, slot)
        if keeps_model:
            store_real(job.modelled, frame_start + slot, intensity)
        intensity = where_usable(stored, intensity, zero)
        modelled = sqrt(intensity)
        measured = maximum(stored, zero)
        if has_background:
            ratio = where_usable(stored, measured / maximum(modelled, TINY), one)
            store_real(job.amplitude_ratio, slot, load_real(job.amplitude_ratio, slot) + ratio)

        misfit += (modelled - measured) * (modelled - measured)
        kx = real(work.x.frequency[np.uint64(row)] if work.detects_spectrum else work.scale)
        measured_sum += measured * measured
        measured_times_kx += measured * measured * kx
        modelled_sum += intensity
        modelled_times_kx += intensity * kx

        if plain or job.update == AMPLITUDE_GRADIENT or job.update == POISSON_GRADIENT:
            if plain or job.parameter == 0:
                gain = where_usable(stored, measured / maximum(modelled, TINY) - one, zero)
            else:
                gain = gain_and_loss(intensity, measured * measured, real(job.parameter), job.update)[0]
            gain *= scale * scale
            for mode in range(modes):
                index = first + mode * mode_stride + row
                store(fields, index, load(fields, index) * gain)

    ky = load_real(work.y.frequency, number * LANES) if work.detects_spectrum else zero
    fit = job.fit[visit]
    fit[MISFIT] += total(misfit)
    fit[MEASURED] += total(measured_sum)
    fit[MEASURED + 1] += total(measured_sum * ky)
    fit[MEASURED + 2] += total(measured_times_kx)
    fit[MODELLED] += total(modelled_sum)
    fit[MODELLED + 1] += total(modelled_sum * ky)
    fit[MODELLED + 2] += total(modelled_times_kx)


@inlined
def _proximal_ratio(intensity: Vector, measured: Vector, update: int, rho: float) -> Vector:
    """Return the factor by which the proximal map scales a wave of this intensity."""
    amplitude = sqrt(maximum(intensity, TINY * TINY))
    held = amplitude * rho
    if update == DR_POISSON:
        proximal = (held + sqrt(held * held + measured * measured * (8 * (2 + rho)))) * (0.5 / (2 + rho))
    else:
        proximal = (measured + held) * (1 / (1 + rho))
    return where_usable(measured, proximal / amplitude, 1.0)


@compiled
def _split(work: Workspace, job: Job, frame: int, number: int, fields: np.ndarray, first: int, rows: int) -> None:
    """Apply one of the updates that write a state: Douglas-Rachford splitting, RAAR or reprojection."""
    amplitude = job.amplitude[frame, number]
    modes = len(fields)
    mode_stride = fields[0].size // (2 * LANES)
    starts_from_field = len(job.state) == 0
    new = job.new_state[frame, number]  # (row, mode, 32)
    old = new if starts_from_field else job.state[frame, number]
    relaxation = job.parameter
    root_flux = math.sqrt(job.flux[frame])
    to_field = work.scale * root_flux
    from_field = work.scale / root_flux
    inside = load_real(work.y.inside if work.detects_spectrum else work.x.inside, number * LANES)
    nudge = from_parts(inside * TINY, 0.0)  # so that a zero has the phase 0
    for row in range(rows):
        measured = load_real(amplitude, row * LANES)
        intensity = real(0.0)
        for mode in range(modes):
            field = load(fields, first + mode * mode_stride + row) * to_field
            state = field if starts_from_field else load(old, row * modes + mode)
            intensity += power((state if job.update == RAAR else field + field - state) + nudge)
        gain = _proximal_ratio(intensity, measured, job.update, 0.0 if job.update == RAAR else relaxation)

        intensity = real(0.0)
        for mode in range(modes):
            index = first + mode * mode_stride + row
            field = load(fields, index) * to_field
            state = field if starts_from_field else load(old, row * modes + mode)
            if job.update == RAAR:
                state = (state + field) * relaxation + (state + nudge) * (gain * (1 - 2 * relaxation))
                intensity += power(state + nudge)
            elif job.update != REPROJECT:
                state = state - field + (field + field - state + nudge) * gain
            store(new, row * modes + mode, state)
            store(fields, index, (state - field) * from_field)

        if job.update == RAAR:
            # RAAR's correction leads to the reflection of the new state, which needs that state's intensity.
            gain = _proximal_ratio(intensity, measured, job.update, 0.0)
            for mode in range(modes):
                index = first + mode * mode_stride + row
                state = load(new, row * modes + mode)
                store(fields, index, load(fields, index) + ((state + nudge) * gain - state) * (2 * from_field))


@compiled
def _tangent(work: Workspace, job: Job, frame: int, number: int, fields: np.ndarray, first: int, rows: int) -> None:
    """Keep only the part of the field that lies along the state. That is linear in the field, so the flux cancels."""
    state = job.state[frame, number]
    modes = len(fields)
    mode_stride = fields[0].size // (2 * LANES)
    for row in range(rows):
        along = real(0.0)
        intensity = real(TINY * TINY)
        for mode in range(modes):
            along += dot(load(state, row * modes + mode), load(fields, first + mode * mode_stride + row))
            intensity += power(load(state, row * modes + mode))
        gain = along / intensity * (work.scale * work.scale)
        for mode in range(modes):
            store(fields, first + mode * mode_stride + row, load(state, row * modes + mode) * gain)

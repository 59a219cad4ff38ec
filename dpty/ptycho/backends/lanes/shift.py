"""Products with a spectrum: the probe's fractional shift, and propagation through free space."""

from __future__ import annotations

import math

import numpy as np

from dpty.lanes.emit import LANES
from dpty.lanes.layout import Axis
from dpty.lanes.vector import (
    Vector,
    compiled,
    conj,
    dot,
    from_parts,
    inlined,
    load,
    load_real,
    real,
    repeat,
    store,
    times_i,
    total,
)
from dpty.ptycho.backends.lanes.workspace import POSITION_GRADIENT, Job, Workspace


@compiled
def _fill_phasors(phasors: np.ndarray, axis: Axis, shift: float) -> None:
    """Set phasors[k] = exp(-2 pi i shift k / size) for signed k, by a recurrence, which is cheaper than sines."""
    angle = -2 * math.pi * shift / axis.size
    step = complex(math.cos(angle), math.sin(angle))
    phasor = complex(1.0, 0.0)
    for k in range(axis.size // 2 + 1):
        phasors[k] = phasor
        phasors[-k] = phasor.conjugate()
        phasor *= step


@compiled
def set_ramp(work: Workspace, shift_y: float, shift_x: float) -> None:
    """Fill the workspace's two ramps, whose product shifts a spectrum by this many pixels."""
    _fill_phasors(work.phasors, work.y, shift_y)
    for slot in range(len(work.y.bin)):
        phasor = work.phasors[work.y.bin[slot]]
        work.ramp_y[slot // LANES, slot % LANES] = phasor.real
        work.ramp_y[slot // LANES, slot % LANES + LANES] = phasor.imag
    _fill_phasors(work.phasors, work.x, shift_x)
    for slot in range(work.x.size):
        work.ramp_x[slot] = work.phasors[work.x.bin[slot]]


@compiled
def apply_ramp(work: Workspace, number: int, source: np.ndarray, target: np.ndarray) -> None:
    """Write `source`, which is strip `number` of a spectrum, to `target`, shifted."""
    ramp_y = load(work.ramp_y, number)
    for row in range(work.x.size):
        store(target, row, load(source, row) * (ramp_y * repeat(work.ramp_x, row)))


@compiled
def add_variation(work: Workspace, job: Job, frame: int, number: int, target: np.ndarray) -> None:
    """Add the frame's variation of the probe, shifted, to `target`, which is strip `number` of the first mode."""
    for component in range(len(job.variation)):
        source = job.variation[component, number]
        factor = load(work.ramp_y, number) * repeat(job.variation_weight[frame], component)
        for row in range(work.x.size):
            store(target, row, load(target, row) + load(source, row) * (factor * repeat(work.ramp_x, row)))


@inlined
def _add_position_gradient(
    work: Workspace, job: Job, visit: int, number: int, quadrature: Vector, quadrature_times_kx: Vector
) -> None:
    """Add one strip's part of `fourier.shift_gradient` to the fit. Its rows are summed, and a lane has one ky."""
    ky = load_real(work.y.frequency, number * LANES)
    job.fit[visit, POSITION_GRADIENT] -= 4 * math.pi * total(quadrature * ky)
    job.fit[visit, POSITION_GRADIENT + 1] -= 4 * math.pi * total(quadrature_times_kx)


@compiled
def take_image_target(work: Workspace, job: Job, number: int) -> None:
    """Move strip `number` of job.image_target into work.strips, and leave zeros for the next run."""
    for mode in range(len(job.image_target)):
        source = job.image_target[mode, number]
        for row in range(work.y.size):
            store(work.strips[mode, 0], row, load(source, row))
            store(source, row, from_parts(0.0, 0.0))


@compiled
def add_unshifted(work: Workspace, job: Job, visit: int, mode: int, number: int, gain: float) -> None:
    """Shift one strip of the probe's correction in work.wave back, and add it to the probe's target.

    After a run of a sequential sweep, work.wave holds the whole updated probe, which then replaces the target.
    """
    source = work.wave[mode, number]
    probe = job.probe[mode, number]
    target = job.probe_target[mode, number]
    ramp_y = load(work.ramp_y, number)
    step = real(gain / (work.y.size * work.x.size))
    kept = real(0.0 if job.in_runs and job.sequential else 1.0)
    quadrature = quadrature_times_kx = real(0.0)
    for row in range(work.x.size):
        correction = load(source, row) * conj(ramp_y * repeat(work.ramp_x, row))
        term = dot(times_i(correction), load(probe, row))
        quadrature += term
        quadrature_times_kx += term * work.x.frequency[np.uint64(row)]
        store(target, row, load(target, row) * kept + correction * step)
    _add_position_gradient(work, job, visit, number, quadrature, quadrature_times_kx)


@compiled
def carry_to_variation(work: Workspace, job: Job, visit: int, number: int) -> None:
    """Carry one strip of the first mode's correction in work.wave to the variation, its weights and the position."""
    source = work.wave[0, number]
    ramp_y = load(work.ramp_y, number)
    for component in range(len(job.variation)):
        shape = job.variation[component, number]
        weight = repeat(job.variation_weight[job.order[visit]], component)
        step = conj(weight) * real(job.weight[visit] / (work.y.size * work.x.size))
        in_phase = out_of_phase = quadrature = quadrature_times_kx = real(0.0)
        for row in range(work.x.size):
            correction = load(source, row) * conj(ramp_y * repeat(work.ramp_x, row))
            value = load(shape, row)
            in_phase += dot(value, correction)
            out_of_phase += dot(times_i(value), correction)
            term = dot(times_i(correction), value * weight)
            quadrature += term
            quadrature_times_kx += term * work.x.frequency[np.uint64(row)]
            if job.sums_loss:
                target = job.variation_target[component, number]
                store(target, row, load(target, row) + correction * step)
        job.variation_weight_target[visit, component, 0] += total(in_phase)
        job.variation_weight_target[visit, component, 1] += total(out_of_phase)
        _add_position_gradient(work, job, visit, number, quadrature, quadrature_times_kx)


@compiled
def apply_transfer(
    work: Workspace, job: Job, visit: int, mode: int, number: int, between_slices: bool, back: bool
) -> None:
    """Propagate one strip of the spectrum in work.wave to the next slice or to the detector, or else `back`."""
    strip = work.wave[mode, number]
    if between_slices:
        for row in range(work.x.size):
            response = load(work.slice_transfer[number], row)
            store(strip, row, load(strip, row) * (conj(response) if back else response))
        return
    transfer = work.transfer[number]
    detector_spectrum = work.detector_spectrum[mode, number]
    ramp_y = load(work.ramp_y, number)
    quadrature = quadrature_times_kx = real(0.0)
    for row in range(work.x.size):
        # The detector stays with the probe, so the image shifts back, and that depends on the position too.
        wave = load(strip, row)
        response = load(transfer, row) * conj(ramp_y * repeat(work.ramp_x, row))
        store(strip, row, wave * (conj(response) if back else response))
        if back and job.locate:
            term = dot(wave, times_i(load(detector_spectrum, row)))
            quadrature += term
            quadrature_times_kx += term * work.x.frequency[np.uint64(row)]
        elif job.locate:
            store(detector_spectrum, row, wave * response)
    _add_position_gradient(work, job, visit, number, quadrature, quadrature_times_kx)

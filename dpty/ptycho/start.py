"""Finds a good probe on a small patch of the scan, before the tiles start."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dpty.engine.runners import Runner
from dpty.engine.solver import Status, solve_alone
from dpty.ptycho import coarse, parallax, probes
from dpty.ptycho.checks import scan_step
from dpty.ptycho.constraints import Constraints
from dpty.ptycho.data import Detector, Scan, TileData, load_tile
from dpty.ptycho.solvers.base import Shared
from dpty.ptycho.solvers.phase_start import PhaseStart
from dpty.ptycho.solvers.sweeps import Recipe, Sweeps
from dpty.ptycho.survey import Survey
from dpty.ptycho.tiles import Layout, lay_out, make_tiles
from dpty.settings import Settings

TRIAL_FRAMES, WARM_UP_FRAMES = 64, 144
WARM_UP = Recipe(object_step=0.7, probe_budget=np.inf, momentum=0.7, cooling_epochs=3, tolerance=0.05, most_epochs=80)
TRIAL = WARM_UP._replace(probe_step=0.5, momentum=0.0, cooling_epochs=0)
SPREADS = np.arange(-12, 13) * 0.08  # signed beam widths to try, as fractions of the window


class Attempt(NamedTuple):
    residual: float
    probe: np.ndarray


@dataclass(frozen=True, eq=False)
class Sample:
    """A few neighbouring frames, ready to be solved on their own."""

    data: TileData
    layout: Layout
    step: float
    constraints: Constraints

    def solve(self, probe: np.ndarray, recipe: Recipe, seed: int, epochs: int | None = None) -> Attempt:
        # Short trials cannot spare a round for the survey of the phase.
        far = self.data.frames.optics.transfer is None and recipe is not TRIAL
        grid = coarse_grid(self.layout, probe, self.step) if far else None
        patch = None if grid is None else solve_alone(PhaseStart(grid), self.data, None, Shared(Status(), probe))[0]
        solver = Sweeps(recipe=recipe, epochs=epochs, seed=seed, grid=grid, constraints=self.constraints)
        _, shared = solve_alone(solver, self.data, patch, solver.start(self.constraints.on_probe(probe)))
        return Attempt(np.inf, probe) if shared.status.diverged else Attempt(shared.status.residuals[-1], shared.probe)


def coarse_grid(layout: Layout, probe: np.ndarray, step: float) -> coarse.Grid:
    return coarse.make_grid(layout.extent, probes.centre_and_radius(probes.brightness(probe))[1].mean(), step)


def find_probe(
    scan: Scan, found: Survey, given: np.ndarray | None, settings: Settings, constraints: Constraints, runner: Runner
) -> np.ndarray:
    """The warmed-up probe (mode, y, x), in the detector's unit. Only its start is taken from `given`."""
    if settings.warm_up is False and given is None:
        given = scan.probe
    seed, modes = settings.seed, settings.modes or (1 if given is None else len(given))
    # A patch has coordinates of its own, so only what is known of the probe applies to it.
    constraints = Constraints(support=constraints.support, flat_probe=constraints.flat_probe)
    chosen = _patch(scan.position, found.focus, scan.optics.shape, WARM_UP_FRAMES)
    raw, position = scan.frames(chosen)(), scan.position[chosen]
    power = float(found.mean_frame.sum())
    if given is not None:
        starts = [probes.with_power(given, power)]
    elif scan.optics.transfer is not None:
        starts = [probes.back_propagated(found.mean_frame, scan.optics.transfer)]
        starts += [] if scan.probe is None else [probes.with_power(scan.probe, power)]
    else:
        few = _patch(position, found.focus, scan.optics.shape, TRIAL_FRAMES)
        starts = _far_field_starts(scan, found, raw[few], position[few], seed, runner)
    if settings.warm_up is False:
        return constraints.on_probe(probes.with_modes(starts[0], modes))
    sample = _sample(raw, position, found.detector, constraints)
    if len(starts) > 1:
        starts = [
            min(
                runner.map("trial", partial(sample.solve, recipe=WARM_UP, seed=seed, epochs=14), starts),
                key=_by_residual,
            ).probe
        ]
    (best,) = runner.map(
        "warm-up", partial(sample.solve, recipe=WARM_UP, seed=seed), [probes.with_modes(starts[0], modes)]
    )
    probe = probes.orthogonal(best.probe)
    return (
        probes.centred(probe)
        if scan.optics.transfer is None and given is None and constraints.support is None
        else probe
    )


def _far_field_starts(
    scan: Scan, found: Survey, raw: np.ndarray, position: np.ndarray, seed: int, runner: Runner
) -> list[np.ndarray]:
    """The starts that deserve a longer trial: a small probe can overfit a short one, and beat the right probe."""
    filling = probes.filling_curvature(found.mean_frame, scan.pixel)
    shadows = parallax.find_shadows(found.detector.amplitudes(raw), position)
    curvatures = filling * (np.arange(-120, 120) + 0.5) / 100
    motion = -np.diag(scan.optics.shape * scan.pixel**2) / curvatures[:, None, None]
    informed = [probes.defocused(found.mean_frame, scan.pixel, curvatures[shadows.agreement(motion).argmax()])]
    informed += [] if scan.probe is None else [probes.with_power(scan.probe, float(found.mean_frame.sum()))]
    blind = [probes.defocused(found.mean_frame, scan.pixel, filling * spread) for spread in SPREADS]
    sample = _sample(raw, np.round(position), found.detector, Constraints())
    attempts = runner.map("trial", partial(sample.solve, recipe=TRIAL, seed=seed, epochs=4), informed + blind)
    informed_residual, residual = np.split(np.array([attempt.residual for attempt in attempts]), [len(informed)])
    favourite = informed[informed_residual.argmin()]
    if informed_residual.min() <= 1.02 * residual.min():
        return [favourite]
    dips = np.flatnonzero((residual <= np.r_[np.inf, residual[:-1]]) & (residual <= np.r_[residual[1:], np.inf]))
    return [*informed, *(blind[index] for index in dips[residual[dips].argsort()][:3])]


def _patch(position: np.ndarray, focus: np.ndarray, window: tuple[int, int], count: int) -> np.ndarray:
    """`count` frames around `focus`. A dense scan is thinned, so that they still span most of a window."""
    distance = np.abs((position - focus) / window).max(1)
    near = np.argsort(distance, kind="stable")[: max(count, np.count_nonzero(distance < 0.3))]
    return np.sort(np.random.default_rng(0).permutation(near)[:count])


def _sample(raw: np.ndarray, position: np.ndarray, detector: Detector, constraints: Constraints) -> Sample:
    layout = lay_out(position, detector.optics.shape)
    step = scan_step(position) if np.ptp(position, axis=0).any() else 1.0
    return Sample(load_tile(make_tiles(layout, 1)[0], [lambda: raw], detector), layout, step, constraints)


def _by_residual(attempt: Attempt) -> float:
    return attempt.residual

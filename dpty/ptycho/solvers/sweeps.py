"""The sequential solvers. Each tile sweeps its frames in random order, and neighbours then blend their overlaps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpty.engine.solver import Status, Stepped, random_stream
from dpty.kernels.interface import PieSteps
from dpty.maths.steps import decayed
from dpty.maths.stopping import stagnant
from dpty.ptycho import coarse
from dpty.ptycho.data import TileData
from dpty.ptycho.solvers.base import (
    EXACT,
    MOST_EPOCHS,
    Patch,
    ScanSolver,
    Shared,
    Stage,
    first_object,
    relative_residual,
)
from dpty.ptycho.tiles import Message, halos, summed

COOLING = 0.65  # what each of the last epochs multiplies the steps by, to average out the noise
COARSE_GAIN = 0.7
# In probe radii. Sweeps mend finer errors themselves, and mending those twice overshoots.
COARSE_BLUR = 2.5


class Recipe(NamedTuple):
    object_step: float = 0.8
    alpha: float = 0.25
    probe_step: float = 0.7  # for each frame, at most
    # For each sweep. A probe that is freer takes up its tile's phase slope, and the tiles drift apart.
    probe_budget: float = 3.0
    momentum: float = 0.6
    cooling_epochs: int = 7
    tolerance: float = 0.025
    least_epochs: int = 0
    most_epochs: int = MOST_EPOCHS
    decay: float | None = None


# With no coarse correction, low frequencies take many epochs, and the residual hardly shows them.
NEAR_FIELD = Recipe(momentum=0.85, least_epochs=80)
EPIE = Recipe(1.0, 1.0, 1.0, probe_budget=10.0, momentum=0.0, cooling_epochs=0, tolerance=0.01)


@dataclass(frozen=True, eq=False)
class Course(Shared):
    earlier_probe: np.ndarray  # before momentum moved it
    momentum: float = 0.0
    cooled: int = 0  # epochs with shrinking steps, counting the coming one
    phase: np.ndarray | None = None  # the coarse correction to apply now
    phase_gain: float = COARSE_GAIN
    phase_errors: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class MovingPatch(Patch):
    earlier: np.ndarray  # before momentum moved it
    weight: np.ndarray | None = None  # between step and absorb, `object` is multiplied by this


class Report(NamedTuple):
    probe: np.ndarray  # times the number of frames
    frames: int
    misfit: float
    power: float
    tilts: list[np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Sweeps(ScanSolver):
    """rPIE, with momentum between epochs and the coarse phase correction."""

    recipe: Recipe = Recipe()  # noqa: RUF009 (a tuple)
    grid: coarse.Grid | None = None  # None goes without the coarse phase correction
    flat: bool = True  # the object has no detail yet

    def start(self, probe: np.ndarray) -> Course:
        return Course(Status(), probe, probe)

    def begin(self, data: TileData, local: Patch | None, shared: Course) -> MovingPatch:
        obj = first_object(data, local)
        return MovingPatch(obj, obj)

    def step(self, data: TileData, local: MovingPatch, shared: Course) -> Stepped:
        tile, count = data.tile, len(data.power)
        order = random_stream(self.seed, shared.status.round, tile.index).permutation(count)
        swept = data.kernel.sweep(data.frames, local.object, shared.probe, order, self._steps(shared, count))
        tilts = [] if self.grid is None else [coarse.tilts(data.centres[order], swept.fit)]
        report = Report(swept.probe * count, count, swept.fit.misfit.sum(), data.power.sum(), tilts)
        if not tile.sends:
            return Stepped(MovingPatch(swept.object, local.earlier), report)
        weight = swept.illumination + 1e-20
        weighted = swept.object * weight
        return Stepped(MovingPatch(weighted, local.earlier, weight), report, halos(tile, weighted, weight))

    def update(self, shared: Course, total: Report) -> Course:
        course = self._scheduled(shared, shared.status.advanced(relative_residual(total.misfit, total.power)))
        history = course.status.residuals
        steady = len(history) > 1 and history[-1] < 1.1 * history[-2] and not course.status.done
        momentum = self.recipe.momentum * steady
        probe = total.probe / np.float32(total.frames)
        probe = shared.probe if self.constraints.fixed_probe else self.constraints.on_probe(probe)
        ahead = probe + (probe - shared.earlier_probe) * np.float32(momentum)
        course = replace(course, probe=ahead, earlier_probe=probe, momentum=momentum, phase=None)
        return course if course.cooled or course.status.done else self._corrected(course, total.tilts)

    def absorb(self, data: TileData, local: MovingPatch, inbox: dict[int, Message], shared: Course) -> MovingPatch:
        obj = local.object
        if local.weight is not None:
            weighted, weight = summed(data.tile, inbox, obj, local.weight)
            obj = weighted * (1 / weight)
        ahead = obj + (obj - local.earlier) * np.float32(shared.momentum)
        if shared.phase is not None and self.grid is not None:
            factor = coarse.phase_factor(self.grid, shared.phase, data.tile.origin, data.tile.shape)
            ahead, obj = ahead * factor, obj * factor
        return MovingPatch(self.constraints.on_object(ahead, data.tile), obj)

    def _steps(self, shared: Course, frames: int) -> PieSteps:
        recipe, heat = self.recipe, decayed(COOLING**shared.cooled, shared.status.epoch, self.recipe.decay)
        # A flat object has nothing to teach the probe.
        learns = (shared.status.epoch > 0 or not self.flat) and not self.constraints.fixed_probe
        probe_step = min(recipe.probe_step, recipe.probe_budget / frames) * learns
        return PieSteps(recipe.object_step * heat, probe_step * heat, recipe.alpha)

    def _scheduled(self, shared: Course, status: Status) -> Course:
        """Decide whether the next epoch cools, and whether there is one."""
        recipe, errors = self.recipe, shared.phase_errors
        # The residual reaches its floor before the low frequencies are right.
        settled = (errors[-1] < 0.01 or stagnant(errors, 0.1)) if errors else status.epoch >= recipe.least_epochs
        converged = status.residuals[-1] < EXACT or (settled and stagnant(status.residuals, recipe.tolerance, 4))
        if self.epochs is not None:
            left = self.epochs - status.epoch
            cooled = max(0, min(recipe.cooling_epochs, self.epochs // 4) + 1 - left)
        elif shared.cooled or converged or status.epoch >= recipe.most_epochs:
            cooled = shared.cooled + 1
            left = recipe.cooling_epochs + 1 - cooled
        else:
            left = recipe.cooling_epochs + max(
                4, max(16, recipe.least_epochs) - status.epoch, status.epoch // 4
            )  # a guess
            return replace(shared, status=replace(status, epochs_left=left))
        converged = status.converged if shared.cooled else converged
        return replace(
            shared, status=replace(status, done=left <= 0, converged=converged, epochs_left=left), cooled=cooled
        )

    def _corrected(self, course: Course, tilts: list[np.ndarray]) -> Course:
        """Add the coarse correction. It is trusted less once it stops shrinking, as noise or model error make it."""
        if self.grid is None or course.status.diverged:
            return course
        phase, error = coarse.phase_error(self.grid, np.concatenate(tilts), COARSE_BLUR)
        shrinking = not course.phase_errors or error < 0.95 * course.phase_errors[-1]
        gain = float(np.clip(course.phase_gain * (1.2 if shrinking else 0.6), 0.05, COARSE_GAIN))
        return replace(
            course, phase=phase * np.float32(gain), phase_gain=gain, phase_errors=(*course.phase_errors, error)
        )


def rpie(stage: Stage) -> Sweeps:
    return _sweeps(stage, NEAR_FIELD if stage.grid is None else Recipe(), stage.grid)


def epie(stage: Stage) -> Sweeps:
    return _sweeps(stage, EPIE)


def pie(stage: Stage) -> Sweeps:
    return _sweeps(stage, EPIE._replace(probe_step=0.0))


def _sweeps(stage: Stage, recipe: Recipe, grid: coarse.Grid | None = None) -> Sweeps:
    recipe = recipe._replace(object_step=recipe.object_step * (stage.settings.step or 1), decay=stage.settings.decay)
    return Sweeps(recipe=recipe, grid=grid, flat=stage.flat, **stage.common())

"""The default method, as it runs on the whole scan once `initialise.auto` has chosen the start and the model.

1. Sweeps of rPIE come near the answer in a few epochs. Frames that are mostly noise skip them.
2. Maximum likelihood takes over, which is unbiased at any dose, and goes on while the image still improves.
3. If some frames then fit far worse than the others and than the noise, the descent has stalled, as it does at a
   missing vortex. The large, random steps of more sweeps shake it loose, and step 2 is repeated.
4. If an exact raster has left its grid in the object, that is removed, and step 2 is repeated.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

from dpty.engine.solver import Halos, Status, Stepped
from dpty.ptycho.data.loading import TileData
from dpty.ptycho.model.forward import Placement
from dpty.ptycho.model.noise import Amplitude
from dpty.ptycho.model.parameters import SharedParameters
from dpty.ptycho.solvers import pie_parameters
from dpty.ptycho.solvers.base import MOST_EPOCHS, AnyScanSolver, ScanSolver, SharedState, SolverContext, TileState
from dpty.ptycho.solvers.likelihood import maximum_likelihood
from dpty.ptycho.solvers.likelihood_state import LikelihoodState
from dpty.ptycho.solvers.pie import PIESolver
from dpty.ptycho.solvers.raster import RasterState, RemoveRasterPattern, find_lattice

# The sweeps hand over at this many times the residual that the pilot reached, or when they stagnate. Their own noise
# keeps them about 1.2 times above it.
HANDOVER_RESIDUAL = 1.25
HANDOVER_TOLERANCE = 0.05
HANDOVER_ALPHA = 0.15  # quicker than rPIE's own, and noisier, which the likelihood then mends
MOST_SWEEPS = 60
# A run has stalled if its loss is this many times the noise's, and the frames' losses scatter by this share of their
# mean. The errors of a model, which no shaking mends, spread over the frames more evenly.
STALL_MISFIT = 2.0
STALL_UNEVENNESS = 0.5
SHAKING_EPOCHS = 25  # a vortex needs about 20 to find its place
# A vortex has a dark core, which moves only under bold steps. Bolder ones than these diverge.
SHAKING_MOMENTUM = 0.9
SHAKING_ALPHA = 0.05
SHAKING_GAIN = 0.9  # a shake that has not cut the loss to this share is the last
TYPICAL_LIKELIHOOD_EPOCHS = 15  # only the progress bar uses it


class Step(Enum):
    SWEEP = "sweep"
    LIKELIHOOD = "likelihood"
    SHAKE = "shake"
    RASTER = "raster"


@dataclass(frozen=True, eq=False)
class AutoState(SharedState):
    step: Step
    inner: SharedState  # of the step's solver
    ended: tuple[Step, SharedState] | None = None  # the step that the last round finished, for the tiles to absorb
    last_residual: float | None = None  # of the epoch that the raster's round completes
    shaken_at: tuple[float, ...] = ()  # the loss before each shake
    raster_pattern: float | None = None  # its rms, which is 0 if there was none; None until that has been looked at


@dataclass(frozen=True, eq=False, kw_only=True)
class AutoSolver(ScanSolver[TileState, AutoState, Any]):
    """Runs other solvers in turn, as one solver. So it has one checkpoint, and `epochs` counts all of theirs."""

    solvers: dict[Step, AnyScanSolver]
    noise_variance: float  # see `LikelihoodState.variance`

    def start(self, parameters: SharedParameters) -> AutoState:
        step = Step.SWEEP if Step.SWEEP in self.solvers else Step.LIKELIHOOD
        inner = self.solvers[step].start(parameters)
        return AutoState(Status(), inner.parameters, step, inner)

    def begin(self, data: TileData, local: TileState | None, shared: AutoState) -> TileState:
        return self.solvers[shared.step].begin(data, local, shared.inner)

    def reads_data(self, shared: AutoState) -> bool:
        return self.solvers[shared.step].reads_data(shared.inner)

    def step(self, data: TileData, local: TileState, shared: AutoState) -> Stepped[TileState, Any]:
        return self.solvers[shared.step].step(data, local, shared.inner)

    def update(self, shared: AutoState, total: Any) -> AutoState:
        inner = self.solvers[shared.step].update(shared.inner, total)
        status = self._status(shared, inner.status)
        shared = replace(
            shared, status=status, parameters=inner.parameters, inner=inner, ended=None, last_residual=None
        )
        if status.ended or not inner.status.done:
            return shared

        following, shared = self._following(shared)
        if following is None and self.epochs is None:
            return replace(shared, status=replace(status, done=True, epochs_left=0))
        if following == Step.RASTER:
            # That round may be the run's last, and a run ends with an epoch. So it takes over the one that has ended.
            *earlier, last = status.residuals
            shared = replace(shared, status=replace(status, residuals=tuple(earlier)), last_residual=last)
        # A run that is to have more epochs than it needs spends them on the likelihood.
        following = following or Step.LIKELIHOOD
        started = self.solvers[following].start(inner.parameters)
        return replace(shared, parameters=started.parameters, step=following, inner=started, ended=(shared.step, inner))

    def absorb(self, data: TileData, local: TileState, halos: Halos, shared: AutoState) -> TileState:
        if shared.ended is None:
            return self.solvers[shared.step].absorb(data, local, halos, shared.inner)
        step, inner = shared.ended
        return self.begin(data, self.solvers[step].absorb(data, local, halos, inner), shared)

    def _status(self, shared: AutoState, inner: Status) -> Status:
        """Return the status of the whole run after a round that brought the step's solver to `inner`."""
        ended_epoch = inner.epoch > shared.inner.status.epoch
        status = shared.status.advanced(inner.residuals[-1] if ended_epoch else shared.last_residual)
        is_likelihood = shared.step == Step.LIKELIHOOD
        if shared.step == Step.SHAKE or (is_likelihood and inner.done):
            status = replace(status, converged=is_likelihood and inner.converged)
        if self.epochs is not None:
            return replace(status, done=status.epoch >= self.epochs, epochs_left=self.epochs - status.epoch)
        left = (inner.epochs_left or 0) + (0 if is_likelihood else TYPICAL_LIKELIHOOD_EPOCHS)
        return replace(status, done=status.epoch >= MOST_EPOCHS, epochs_left=max(left, 1))

    def _following(self, shared: AutoState) -> tuple[Step | None, AutoState]:
        """Return the step after the one that has ended, or None, and the state with that decision on record."""
        inner = shared.inner
        if isinstance(inner, RasterState):
            if inner.pattern is None:
                return None, replace(shared, raster_pattern=0.0)
            return Step.LIKELIHOOD, replace(shared, raster_pattern=float(inner.pattern.std()))
        if not isinstance(inner, LikelihoodState):
            return Step.LIKELIHOOD, shared
        loss = inner.losses[-1]
        has_stalled = inner.variance > STALL_MISFIT * self.noise_variance and inner.unevenness > STALL_UNEVENNESS
        shaking_helps = not shared.shaken_at or loss < SHAKING_GAIN * shared.shaken_at[-1]
        if has_stalled and shaking_helps and Step.SHAKE in self.solvers:
            return Step.SHAKE, replace(shared, shaken_at=(*shared.shaken_at, loss))
        if Step.RASTER in self.solvers and shared.raster_pattern is None:
            return Step.RASTER, shared
        return None, shared


def auto(context: SolverContext) -> AutoSolver:
    """Return the solver of `--method auto`."""
    epochs = context.options.epochs
    likelihood = replace(
        maximum_likelihood(context), epochs=None, flat_start=context.flat_start and context.mostly_noise
    )
    solvers: dict[Step, AnyScanSolver] = {Step.LIKELIHOOD: likelihood}

    tuning = pie_parameters.RPIE.for_more_unknowns() if any(context.fitting) else pie_parameters.RPIE
    tuning = replace(
        tuning.for_low_dose(context.low_dose_step_scale),
        annealing_epochs=0,
        hands_over=True,
        alpha=HANDOVER_ALPHA,
        tolerance=HANDOVER_TOLERANCE,
        sufficient_residual=HANDOVER_RESIDUAL * context.pilot_residual,
        most_epochs=MOST_SWEEPS if epochs is None else min(MOST_SWEEPS, (epochs + 1) // 2),
    )
    sweeps = PIESolver(
        model=context.model.with_noise(Amplitude()),  # far from the answer, the likelihood's gradient is wild
        seed=context.seed,
        constraints=context.constraints,
        tuning=tuning,
        grid=context.grid,
        fitting=context.fitting,
        drops_outliers=context.drops_outliers,
    )
    if context.flat_start and not context.mostly_noise:
        solvers[Step.SWEEP] = sweeps
    if epochs is None:  # a run that was cut off amid a shake would end worse than before it
        shaking = replace(tuning, momentum=SHAKING_MOMENTUM, alpha=SHAKING_ALPHA)
        solvers[Step.SHAKE] = replace(sweeps, epochs=SHAKING_EPOCHS, tuning=shaking, grid=None, flat_start=False)

    constraints = context.constraints
    is_pinned = context.fitting.positions or constraints.fixed_probe or constraints.aperture is not None
    pattern_can_hide = context.model.interaction.slices == 1 and not is_pinned
    lattice = find_lattice(Placement(context.layout.corner, context.layout.shift).exact) if pattern_can_hide else None
    if lattice is not None:
        solvers[Step.RASTER] = RemoveRasterPattern(model=context.model, lattice=lattice)
    return AutoSolver(
        model=context.model, name="auto", epochs=epochs, solvers=solvers, noise_variance=context.noise.loss
    )

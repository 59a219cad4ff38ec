"""The step sizes and the stopping rule of the PIE solvers, and how both change from epoch to epoch."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

from dpty.engine.solver import Status
from dpty.maths.steps import decayed
from dpty.maths.stopping import stagnant
from dpty.ptycho.backends.interface import PIESteps
from dpty.ptycho.solvers.base import EXACT_RESIDUAL, MOST_EPOCHS, MethodOptions

# Each of the last epochs multiplies the steps by this, which averages out the noise of the single frames. A faster
# fall freezes that noise into the object, and a slower one needs more epochs.
ANNEALING_FACTOR = 0.65
# The coarse phase error, in radians rms, below which the low frequencies count as right. They also do once the error
# has stopped falling by PHASE_TOLERANCE of itself, since noise sets a floor.
SETTLED_PHASE_ERROR = 0.01
PHASE_TOLERANCE = 0.1
STAGNATION_EPOCHS = 4  # fewer would take the wobble that momentum causes for convergence
TYPICAL_EPOCHS = 16  # before annealing; only the progress bar uses it


@dataclass(frozen=True)
class PIEParameters:
    """The defaults are those of `rpie` for a thin object whose low frequencies the coarse correction mends."""

    object_step: float = 0.8  # this, `alpha` and `probe_step` are those of `PIESteps`
    alpha: float = 0.25
    alpha_ramp_epochs: int = 7  # from a flat start, alpha grows to its value: a small one is quick, a large one quiet
    probe_step: float = 0.7
    # The most that the probe steps of one sweep add up to. A freer probe takes up the phase slope of its tile, and the
    # tiles drift apart.
    probe_step_per_sweep: float = 3.0
    momentum: float = 0.6  # the share of an epoch's change that is added once more
    annealing_epochs: int = 7
    # A converged result has been through all of those. To be no worse, even a short run on from it must end as it did.
    converged_start: bool = False
    hands_over: bool = False  # to maximum likelihood, which then does the fine work
    decay: float | None = None  # see `dpty.maths.steps.decayed`
    tolerance: float = 0.025  # the run has converged when its last epochs lower the residual by less than this share
    sufficient_fall: float = 0.0  # a residual of this share of the first one ends the run, even if it still falls
    sufficient_residual: float = EXACT_RESIDUAL  # so does this one
    least_epochs: int = 0  # holds only without the coarse correction, which tells when the low frequencies are right
    most_epochs: int = MOST_EPOCHS

    def for_low_dose(self, step_scale: float) -> Self:
        """Return these with smaller steps, for noisy frames. Every frame moves the probe, so it needs the smallest."""
        return replace(
            self,
            object_step=self.object_step * step_scale,
            alpha_ramp_epochs=self.alpha_ramp_epochs if step_scale == 1 else 0,
            probe_step=self.probe_step * step_scale**2,
            probe_step_per_sweep=self.probe_step_per_sweep * step_scale**2,
        )

    def for_more_unknowns(self) -> Self:
        """Return these for modes, positions, fluxes or a background, which settle slowly and hardly show in the fit."""
        return replace(self, tolerance=0.01, probe_step_per_sweep=6.0)

    def with_options(self, options: MethodOptions) -> Self:
        """Return these with the user's values, which no ramp and no limit then alters."""
        chosen = replace(self, decay=options.decay)
        if options.object_step is not None:
            chosen = replace(chosen, object_step=options.object_step)
        if options.step is not None:
            chosen = replace(chosen, object_step=chosen.object_step * options.step)
        if options.probe_step is not None:
            chosen = replace(chosen, probe_step=options.probe_step, probe_step_per_sweep=math.inf)
        if options.alpha is not None:
            chosen = replace(chosen, alpha=options.alpha, alpha_ramp_epochs=0)
        if options.momentum is not None:
            chosen = replace(chosen, momentum=options.momentum)
        if options.tolerance is not None:
            chosen = replace(chosen, tolerance=options.tolerance)
        return chosen

    def steps(self, epoch: int, annealed: int, frames: int, flat_start: bool) -> PIESteps:
        """Return the steps of a sweep over `frames` frames, after `epoch` epochs, in annealing epoch `annealed`."""
        scale = decayed(ANNEALING_FACTOR**annealed, epoch, self.decay)
        probe_step = min(self.probe_step, self.probe_step_per_sweep / frames)
        alpha = self.alpha
        if flat_start:
            alpha *= min(1, (epoch + 1) / (self.alpha_ramp_epochs + 1))
            if epoch == 0:
                probe_step = 0.0  # a flat object has nothing to teach the probe
        return PIESteps(self.object_step * scale, probe_step * scale, alpha)

    def has_converged(self, status: Status, phase_errors: tuple[float, ...]) -> bool:
        """Return whether more epochs at full steps would gain nothing, given the coarse phase errors so far."""
        residuals = status.residuals
        if residuals[-1] < max(self.sufficient_residual, self.sufficient_fall * residuals[0]):
            return True
        # The residual reaches its floor before the low frequencies are right.
        if phase_errors:
            settled = phase_errors[-1] < SETTLED_PHASE_ERROR or stagnant(phase_errors, PHASE_TOLERANCE)
        else:
            settled = status.epoch >= self.least_epochs
        return settled and stagnant(residuals, self.tolerance, STAGNATION_EPOCHS)

    def is_followed_by_exact_epochs(self, epochs: int | None) -> bool:
        """Return whether the epochs at full steps, in a run of so many, may be rough since finer work follows them."""
        anneals = self.annealing_epochs > 0 if epochs is None else self.annealing_epoch(epochs, left=1) > 0
        return self.hands_over or (anneals and not self.converged_start)

    def annealing_epoch(self, epochs: int, left: int) -> int:
        """Return the next epoch's number among the annealing ones, or 0, when `left` of all `epochs` remain."""
        count = self.annealing_epochs if self.converged_start else min(self.annealing_epochs, epochs // 4)
        return max(0, count + 1 - left)

    def scheduled(self, status: Status, epochs: int | None, annealed: int, converged: bool) -> tuple[Status, int]:
        """Return the status after an epoch, and the number of the next one among the annealing epochs, or 0.

        A run of a given number of `epochs` anneals in its last quarter at most. Any other does once it has converged.
        """
        if epochs is not None:
            left = epochs - status.epoch
            next_annealed = self.annealing_epoch(epochs, left)
        elif annealed or converged or status.epoch >= self.most_epochs:
            next_annealed = annealed + 1
            left = self.annealing_epochs + 1 - next_annealed
        else:
            usual = max(TYPICAL_EPOCHS, self.least_epochs) - status.epoch
            guess = max(STAGNATION_EPOCHS, usual, status.epoch // 4)
            return replace(status, epochs_left=self.annealing_epochs + guess), 0
        if annealed:
            converged = status.converged  # smaller steps lower the residual again, which says nothing of convergence
        return replace(status, done=left <= 0, converged=converged, epochs_left=left), next_annealed


RPIE = PIEParameters()
# With no coarse correction the low frequencies take many epochs, and the residual hardly shows them.
RPIE_NO_COARSE_CORRECTION = PIEParameters(momentum=0.85, least_epochs=80)
RPIE_MULTISLICE = PIEParameters(momentum=0.8, tolerance=0.01, probe_step_per_sweep=6.0)  # slices part slowly
EPIE = PIEParameters(
    object_step=1.0,
    alpha=1.0,
    alpha_ramp_epochs=0,
    probe_step=1.0,
    probe_step_per_sweep=10.0,
    momentum=0.0,
    annealing_epochs=0,
    tolerance=0.01,
)

"""The default: many random starts take steps delay by delay, and the best are polished by L-BFGS."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpty.engine.solver import Status, Stepped, random_stream, solve_alone
from dpty.frog import fast
from dpty.frog.ambiguities import cured
from dpty.frog.descent import Descent, advance, descent_from
from dpty.frog.model import Trace
from dpty.frog.solver import Answer, Tile, TraceSolver
from dpty.frog.starts import marginal_starts

STEP = 0.7
SEARCH_EPOCHS, LEAST_STEPS = 24, 2400  # a trace with few delays takes more epochs
KEPT = 2
MOST_EVALUATIONS = 1500
ROUNDING = 1e-11  # of the loss in single precision, as a share of the trace's energy


@dataclass(frozen=True)
class Search:
    status: Status
    fields: np.ndarray  # (start, N)
    sweeps: int  # epochs before the polish
    misfits: np.ndarray | None = None  # (start,) in the last of them
    descents: tuple[Descent, ...] = ()


class Swept(NamedTuple):
    fields: np.ndarray  # (start, N) summed over tiles
    misfits: np.ndarray
    tiles: int


class Evaluated(NamedTuple):
    """One row for each descent that is still running."""

    losses: np.ndarray
    misfits: np.ndarray
    gradients: np.ndarray


class Multistart(TraceSolver):
    name = "multistart"

    def first(self, trace: Trace) -> Search:
        if isinstance(self.recipe.initial, np.ndarray):
            field = trace.scaled(self.recipe.initial)
            return Search(Status(), field[None], 0, descents=(_descent(field),))
        sweeps = max(SEARCH_EPOCHS, LEAST_STEPS // len(trace.shift))
        if self.recipe.epochs:
            sweeps = min(sweeps, (self.recipe.epochs + 1) // 2)
        return Search(Status(), marginal_starts(trace, random_stream(self.recipe.seed), fast.STARTS), sweeps)

    def step(self, data: Tile, local: None, shared: Search) -> Stepped:
        if shared.descents:
            rows = [fast.evaluate(data.trace, descent.trial) for descent in self._running(shared).values()]
            return Stepped(None, Evaluated(*map(np.array, zip(*rows, strict=True))))
        epoch = shared.status.epoch
        order = random_stream(self.recipe.seed, epoch, data.number).permutation(len(data.trace.shift))
        # Full steps leave local minima; the shrinking ones of the second half average the noise.
        step = STEP * self.recipe.step / (1 + 4 * max(0, 2 * epoch / shared.sweeps - 1))
        return Stepped(None, Swept(*fast.sweep(data.trace, shared.fields, order, step), 1))

    def update(self, shared: Search, total: Swept | Evaluated) -> Search:
        shared = self._searched(shared, total) if isinstance(total, Swept) else self._polished(shared, total)
        epoch, converged = shared.status.epoch, bool(shared.descents) and _best(shared)[0].done
        settled = bool(shared.descents) and all(descent.done for descent in shared.descents)
        last = self.recipe.epochs or shared.sweeps + MOST_EVALUATIONS
        done = epoch >= last or (settled and not self.recipe.epochs)
        left = self.recipe.epochs and last - epoch
        return replace(shared, status=replace(shared.status, done=done, converged=converged, epochs_left=left))

    def answer(self, shared: Search) -> Answer:
        if not shared.descents:
            return Answer(shared.fields[0 if shared.misfits is None else shared.misfits.argmin()])
        best, *others = (descent.point for descent in _best(shared))
        return Answer(best[:-1].view(complex), float(best[-1]), others[0][:-1].view(complex) if others else None)

    def _running(self, shared: Search) -> dict[int, Descent]:
        return {n: descent for n, descent in enumerate(shared.descents) if self.recipe.epochs or not descent.done}

    def _searched(self, shared: Search, total: Swept) -> Search:
        fields, misfits = total.fields / total.tiles, np.where(np.isfinite(total.misfits), total.misfits, np.inf)
        status = shared.status.advanced(self.residual(misfits.min()))
        kept = np.argsort(misfits)[: KEPT if status.epoch >= shared.sweeps and not status.diverged else 0]
        descents = tuple(_descent(cured(fields[n], self.geometry, self.stride)) for n in kept if misfits[n] < np.inf)
        return Search(status, fields, shared.sweeps, misfits, descents)

    def _polished(self, shared: Search, total: Evaluated) -> Search:
        descents, gradients = list(shared.descents), total.gradients.copy()
        gradients[:, -1] *= self.recipe.fit_zero
        for row, (n, descent) in enumerate(self._running(shared).items()):
            descents[n] = advance(
                descent, total.losses[row], total.misfits[row], gradients[row], ROUNDING * self.energy
            )
        misfit = min(descents, key=lambda descent: descent.losses[-1]).misfit
        return replace(shared, status=shared.status.advanced(self.residual(misfit)), descents=tuple(descents))


def polished(trace: Trace, solver: TraceSolver, field: np.ndarray) -> np.ndarray:
    """The nearest minimum to `field`."""
    polish = Multistart.of(trace, solver.recipe._replace(epochs=None, initial=field))
    return polish.answer(solve_alone(polish, Tile(0, trace), None, polish.first(trace))[1]).field


def _descent(field: np.ndarray) -> Descent:
    return descent_from(np.append(field.astype(complex).view(float), 0.0))


def _best(shared: Search) -> list[Descent]:
    return sorted(shared.descents, key=lambda descent: descent.losses[-1])

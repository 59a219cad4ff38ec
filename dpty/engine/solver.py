"""What the engine asks of a solver: a few pure functions."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dpty.engine.memory import Footprint


@dataclass(frozen=True)
class Status:
    """How far a solver has come. Every shared state carries one, as `status`."""

    residuals: tuple[float, ...] = ()  # one for each finished epoch
    round: int = 0
    done: bool = False
    converged: bool = False
    epochs_left: int | None = None  # an estimate, for the progress bar

    @property
    def epoch(self) -> int:
        return len(self.residuals)

    @property
    def diverged(self) -> bool:
        """Not a number, or far worse than both the first epoch and an empty model."""
        if not self.residuals:
            return False
        return not math.isfinite(self.residuals[-1]) or self.residuals[-1] > 100 * max(self.residuals[0], 1)

    def advanced(self, residual: float | None = None, **changes: Any) -> Status:
        """After one more round, which ended an epoch if it has a residual."""
        residuals = self.residuals if residual is None else (*self.residuals, float(residual))
        return replace(self, residuals=residuals, round=self.round + 1, **changes)


class Partition(NamedTuple):
    load: Callable[[], Any]  # reads the partition's data, on the worker that will keep it
    neighbours: tuple[int, ...] = ()  # the partitions whose messages it needs
    size: Footprint = Footprint()  # data that have a size may be streamed
    outline: Any = None  # stands in for streamed data wherever only `step` needs the rest


class Stepped(NamedTuple):
    local: Any  # stays with the partition
    summary: Any  # is reduced over all partitions
    outbox: dict[int, Any] | None = None  # messages by receiving partition


class Solver(ABC):
    """In a round, every partition steps; the summaries are combined and update the shared state; and every
    partition absorbs that and its neighbours' messages.

    A task may run twice, so no function may change its arguments. The solver travels with the tasks: keep it small.
    """

    name = "solve"
    reads_data = True  # in `step`; if not, an outline will do

    def begin(self, data: Any, local: Any, shared: Any) -> Any:
        """The partition's first local state, from the one that the previous solver left."""
        return local

    @abstractmethod
    def step(self, data: Any, local: Any, shared: Any) -> Stepped: ...

    def combine(self, summaries: list[Any]) -> Any:
        """Merge summaries into one of the same kind. By default they are named tuples, added field by field."""
        return type(summaries[0])(*(sum(values[1:], values[0]) for values in zip(*summaries, strict=True)))

    @abstractmethod
    def update(self, shared: Any, total: Any) -> Any: ...

    def absorb(self, data: Any, local: Any, inbox: dict[int, Any], shared: Any) -> Any:
        """The local state after the round, given messages by sender and the updated shared state."""
        return local


def random_stream(seed: int, *place: int) -> np.random.Generator:
    """Random numbers that depend on the seed and the place in the run, never on timing or on the worker."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=place))


@np.errstate(all="ignore")
def solve_alone(solver: Solver, data: Any, local: Any, shared: Any) -> tuple[Any, Any]:
    """The final local and shared state of a problem with one partition, for trials that run inside a task."""
    local = solver.begin(data, local, shared)
    while not (shared.status.done or shared.status.diverged):
        stepped = solver.step(data, local, shared)
        shared = solver.update(shared, stepped.summary)
        local = solver.absorb(data, stepped.local, stepped.outbox or {}, shared)
    return local, shared

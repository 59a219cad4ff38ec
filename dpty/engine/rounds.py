"""The graph of one round, and the loop that keeps rounds in flight."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.task_spec import DataNode, List

from dpty.engine.runners import Graph, Handle, Runner, add_task, unique
from dpty.engine.solver import Partition, Solver, Status, Stepped
from dpty.errors import RunError

FAN_IN = 8  # of the reduction tree, whose shape depends on the number of partitions alone


@dataclass(frozen=True)
class State:
    """Handles to everything that a round left."""

    solver: Handle
    shared: Handle
    locals: list[Handle]
    outboxes: list[Handle] | None = None  # None once the locals have absorbed them


class Engine:
    """Partitions that are loaded once, and stay on their workers while solvers run over them."""

    def __init__(self, runner: Runner, partitions: Sequence[Partition]) -> None:
        self.runner = runner
        self.neighbours = [partition.neighbours for partition in partitions]
        self.data = self._each("load", lambda index: (operator.call, DataNode(None, partitions[index].load)))

    def begin(self, solver: Solver, shared: Any, earlier: list[Handle] | None = None) -> State:
        """The state before a solver's first round, from the settled locals of an earlier one."""
        kept, start = self.runner.keep("solver", solver), self.runner.keep("shared", shared)
        locals_ = earlier or [None] * len(self.data)
        return State(kept, start, self._each("begin", lambda i: (_begin, kept, self.data[i], locals_[i], start)))

    def run(self, name: str, state: State) -> Iterator[tuple[Status, State]]:
        """Rounds until the solver is done. The solver decides that, so looking ahead never changes the result."""
        flight: deque[tuple[Handle, State]] = deque()
        while True:
            while len(flight) < self.runner.lookahead:
                report, state = self._submit_round(name, state)
                flight.append((report, state))
            report, reached = flight.popleft()
            (status,) = self.runner.fetch([report])
            if status.diverged:
                raise RunError(
                    f"The run diverged in epoch {status.epoch} of {name}: the residual is {status.residuals[-1]:.3g}. "
                    "Use a smaller step or the default method, and check the data for wild values."
                )
            yield status, reached
            if status.done:
                return

    def finish(self, solver: Solver, shared: Any, earlier: list[Handle] | None = None) -> State:
        """Run a solver to its end, unwatched."""
        ((_, state),) = deque(self.run(solver.name, self.begin(solver, shared, earlier)), maxlen=1)
        return self.settle(state)

    def settle(self, state: State) -> State:
        """The same state, with the last round absorbed into the locals."""
        if state.outboxes is None:
            return state
        return State(state.solver, state.shared, self._each("settle", lambda i: (_settle, *self._inputs(state, i))))

    def shared(self, state: State) -> Any:
        return self.runner.fetch([state.shared])[0]

    def collect(self, state: State, function: Callable[[Any, Any], Any]) -> list[Any]:
        """function(data, local) of every partition, computed where they are and brought here."""
        settled = self.settle(state).locals
        return self.runner.fetch(self._each("collect", lambda i: (function, self.data[i], settled[i])))

    def _each(self, name: str, call: Callable[[int], tuple[Any, ...]]) -> list[Handle]:
        graph: Graph = {}
        prefix = unique(name)
        for index in range(len(self.neighbours)):
            add_task(graph, (prefix, index), *call(index))
        return self.runner.submit(graph, list(graph), self._homes(list(graph)))

    def _homes(self, keys: list[Hashable]) -> dict[Hashable, float]:
        """Neighbouring partitions have neighbouring numbers, so runs of them share a worker."""
        return {key: index / len(keys) for index, key in enumerate(keys)}

    def _inputs(self, state: State, index: int) -> tuple[Any, ...]:
        senders, mail = self.neighbours[index], None
        if state.outboxes is not None:
            mail = List(*(state.outboxes[sender] for sender in senders))
        return state.solver, self.data[index], state.locals[index], state.shared, DataNode(None, (index, senders)), mail

    def _submit_round(self, name: str, state: State) -> tuple[Handle, State]:
        graph: Graph = {}
        step, halo, summary, reduce, update, report = map(
            unique, (name, "halo", "summary", "reduce", "update", "status")
        )
        count, talks = len(self.data), any(self.neighbours)
        stepped = [add_task(graph, (step, i), _advance, *self._inputs(state, i)) for i in range(count)]
        # Tasks of their own, so that only these small parts leave a worker.
        halos = [add_task(graph, (halo, i), _outbox, stepped[i]) for i in range(count if talks else 0)]
        level = [add_task(graph, (summary, i), _summary, stepped[i]) for i in range(count)]
        homes = {
            key: home for keys in (stepped, halos, level) for key, home in self._homes([k.key for k in keys]).items()
        }
        while len(level) > FAN_IN:
            groups = [List(*level[first : first + FAN_IN]) for first in range(0, len(level), FAN_IN)]
            level = [add_task(graph, (reduce, len(graph)), _combine, state.solver, group) for group in groups]
        shared = add_task(graph, update, _update, state.solver, state.shared, List(*level))
        add_task(graph, report, getattr, shared, "status")
        keys = [report, update, *(reference.key for reference in stepped + halos)]
        status, shared, *kept = self.runner.submit(graph, keys, homes)
        return status, State(state.solver, shared, kept[:count], kept[count:])


def _begin(solver: Solver, data: Any, local: Any, shared: Any) -> Any:
    return solver.begin(data, local, shared)


# A run that diverges is reported once, by its residual, not by every overflow on the way.
@np.errstate(all="ignore")
def _settle(solver: Solver, data: Any, local: Any, shared: Any, address: Any, mail: list[Any] | None) -> Any:
    if mail is None:
        return local
    index, senders = address
    inbox = {sender: outbox[index] for sender, outbox in zip(senders, mail, strict=True) if outbox}
    return solver.absorb(data, local.local, inbox, shared)


@np.errstate(all="ignore")
def _advance(solver: Solver, data: Any, local: Any, shared: Any, address: Any, mail: list[Any] | None) -> Stepped:
    if _over(shared):
        return Stepped(None, None)
    return solver.step(data, _settle(solver, data, local, shared, address, mail), shared)


def _outbox(stepped: Stepped) -> Any:
    return stepped.outbox


def _summary(stepped: Stepped) -> Any:
    return stepped.summary


@np.errstate(all="ignore")
def _combine(solver: Solver, summaries: list[Any]) -> Any:
    return None if summaries[0] is None else solver.combine(summaries)


@np.errstate(all="ignore")
def _update(solver: Solver, shared: Any, summaries: list[Any]) -> Any:
    return shared if _over(shared) else solver.update(shared, solver.combine(summaries))


def _over(shared: Any) -> bool:
    """True in rounds that were submitted ahead of the solver's end."""
    return shared.status.done or shared.status.diverged

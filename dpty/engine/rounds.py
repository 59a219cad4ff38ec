"""The graph of one round, and the loop that keeps rounds in flight."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from dask.task_spec import DataNode, List

from dpty.engine import interrupts, tasks
from dpty.engine.checkpoints import read_state, write_state
from dpty.engine.held import Streamed
from dpty.engine.memory import plan_memory
from dpty.engine.runners import Graph, Handle, Runner, add_task, unique
from dpty.engine.solver import Partition, Solver, Status
from dpty.errors import RunError, warn
from dpty.version import __version__

FAN_IN = 8  # of the reduction tree, whose shape depends on the number of partitions alone
LONGEST_HISTORY = 100  # rounds that a scheduler remembers, and that a lost worker can cost


@dataclass(frozen=True)
class State:
    """Handles to everything that a round left. In this process it is spent once the next round has run."""

    solver: Handle
    shared: Handle
    locals: list[Handle]
    outboxes: list[Handle] | None = None  # None once the locals have absorbed them


class Engine:
    """Partitions that stay on their workers while solvers run over them."""

    def __init__(self, runner: Runner, partitions: Sequence[Partition]) -> None:
        self.runner, self.plan = runner, plan_memory([part.size for part in partitions], runner.budget)
        self.shelf = runner.make_room(self.plan)
        self._arrange(partitions, lambda i: (tasks.load, DataNode(None, partitions[i].load), self._seat(i)))

    def redraw(self, partitions: Sequence[Partition], refit: Callable[[Any, Any], Any]) -> None:
        """The same data in other outlines, with other neighbours. refit(data, outline) spares loading them again."""
        loaded, call = self.data, DataNode(None, refit)
        self._arrange(partitions, lambda i: (tasks.refit, call, loaded[i], DataNode(None, partitions[i].outline)))

    def seed(self, makers: Sequence[Callable[[], Any]]) -> list[Handle]:
        """Locals for `begin`, each made on its partition's worker."""
        return self._each("seed", lambda i: (tasks.seed, DataNode(None, makers[i]), self._seat(i)))

    def begin(self, solver: Solver, shared: Any, earlier: list[Handle] | None = None) -> State:
        """The state before a solver's first round, from the settled locals of an earlier one."""
        kept, start = self.runner.keep("solver", solver), self.runner.keep("shared", shared)
        old = earlier or [None] * len(self.data)
        return State(
            kept, start, self._each("begin", lambda i: (tasks.begin, kept, self.data[i], old[i], start, self._seat(i)))
        )

    def run(self, name: str, state: State, stage: int | None = None) -> Iterator[tuple[Status, State]]:
        """Rounds until the solver is done, with checkpoints. Calls are numbered in turn, unless `stage` says otherwise.

        A resumed run makes the same calls again; the one that has a checkpoint jumps to it.
        """
        stage, checkpoints = next(self.runner.stages) if stage is None else stage, self.runner.checkpoints
        saved_stage = checkpoints.latest["stage"] if checkpoints and checkpoints.latest else -1
        if stage == saved_stage:
            state = self._restored(state.solver)

        def pause(rounds: int) -> bool:
            long = self.runner.budget.cluster and rounds >= LONGEST_HISTORY
            return interrupts.requested.is_set() or bool(
                checkpoints and stage >= saved_stage and (long or checkpoints.due)
            )

        while True:
            for status, state in self._rounds(name, state, pause):  # noqa: B020 (lets go of the first state)
                yield status, state
            if status.done:
                return
            saved = bool(checkpoints) and (stage < saved_stage or self._save(state, stage, status))
            if saved and stage >= saved_stage and self.runner.budget.cluster:
                state = self._restored(state.solver)  # which depends on no earlier task
            if interrupts.requested.is_set():
                raise interrupts.Stopped(state, saved)

    def finish(self, solver: Solver, shared: Any, earlier: list[Handle] | None = None) -> State:
        """Run a short solver to its end, unwatched and without checkpoints."""
        ((_, state),) = deque(self._rounds(solver.name, self.begin(solver, shared, earlier), None), maxlen=1)
        return self.settle(state)

    def settle(self, state: State) -> State:
        """The same state, with the last round absorbed into the locals."""
        if state.outboxes is None:
            return state
        return State(
            state.solver, state.shared, self._each("settle", lambda i: (tasks.settle, *self._inputs(state, i)))
        )

    def shared(self, state: State) -> Any:
        return self.runner.fetch([state.shared])[0]

    def collect(
        self, state: State, function: Callable[[Any, Any], Any], only: Sequence[int] | None = None
    ) -> list[Any]:
        """function(data, local) of all partitions, or `only` some, computed where they are and brought here."""
        settled, call = self.settle(state).locals, DataNode(None, function)
        return self.runner.fetch(self._each("collect", lambda i: (tasks.collect, call, self.data[i], settled[i]), only))

    def _arrange(self, partitions: Sequence[Partition], keep: Callable[[int], tuple[Any, ...]]) -> None:
        once = not self.runner.budget.cluster
        self.seats = [
            tasks.Seat(i, part.neighbours, self.shelf, once, __version__) for i, part in enumerate(partitions)
        ]

        def loading(index: int) -> tuple[Any, ...]:
            load, _, _, outline = partitions[index]
            return keep(index) if self.plan.cached[index] else (Streamed, DataNode(None, load), DataNode(None, outline))

        self.data: list[Handle] = self._each("load", loading)

    def _rounds(self, name: str, state: State, pause: Callable[[int], bool] | None) -> Iterator[tuple[Status, State]]:
        """At least one round. The solver decides when it is done, so looking ahead never changes the result."""
        flight: deque[tuple[Handle, State]] = deque()
        submitted = 0
        while True:
            while len(flight) < self.runner.lookahead and not (submitted and pause and pause(submitted)):
                report, state = self._submit_round(name, state)
                flight.append((report, state))
                submitted += 1
            if not flight:
                return
            report, reached = flight.popleft()
            (status,) = self.runner.fetch([report])
            if status.diverged:
                raise RunError(
                    f"The run diverged in epoch {status.epoch} of {name}: the residual is {status.residuals[-1]:.3g}. "
                    "Use a smaller step or the default method, and check the data for wild values."
                )
            self.runner.announce(name, status)
            yield status, reached
            if status.done:
                return

    def _save(self, state: State, stage: int, status: Status) -> bool:
        checkpoints = self.runner.checkpoints
        assert checkpoints is not None
        generation, settled = checkpoints.new_generation(), self.settle(state).locals
        try:
            self.runner.fetch(
                self._each("checkpoint", lambda i: (tasks.save, checkpoints.file(generation, i), settled[i]))
            )
            write_state(checkpoints.file(generation, "shared"), self.shared(state))
            checkpoints.publish(generation, stage, status.epoch)
        except OSError as error:
            warn(f"A checkpoint could not be written ({error.strerror or error}). The run goes on.")
            return False
        finally:
            checkpoints.tidy()
        return True

    def _restored(self, solver: Handle) -> State:
        checkpoints = self.runner.checkpoints
        assert checkpoints is not None and checkpoints.latest is not None
        generation = checkpoints.latest["generation"]
        shared = self.runner.keep("shared", read_state(checkpoints.file(generation, "shared")))
        return State(
            solver,
            shared,
            self._each("restore", lambda i: (tasks.restore, checkpoints.file(generation, i), self._seat(i))),
        )

    def _each(
        self, name: str, call: Callable[[int], tuple[Any, ...]], only: Sequence[int] | None = None
    ) -> list[Handle]:
        graph: Graph = {}
        prefix = unique(name)
        for index in range(len(self.seats)) if only is None else only:
            add_task(graph, (prefix, index), *call(index))
        return self.runner.submit(graph, list(graph), self._homes(graph))

    def _homes(self, graph: Graph) -> dict[Hashable, float]:
        """Neighbouring partitions have neighbouring numbers, so runs of them share a worker."""
        return {key: key[1] / len(self.seats) for key in graph if isinstance(key, tuple)}

    def _seat(self, index: int) -> Handle:
        return DataNode(None, self.seats[index])

    def _inputs(self, state: State, index: int) -> tuple[Any, ...]:
        mail = None if state.outboxes is None else List(*(state.outboxes[i] for i in self.seats[index].senders))
        return state.solver, self.data[index], state.locals[index], state.shared, self._seat(index), mail

    def _submit_round(self, name: str, state: State) -> tuple[Handle, State]:
        graph: Graph = {}
        step, halo, summary, update, report = map(unique, (name, "halo", "summary", "update", "status"))
        count, talks = len(self.seats), any(seat.senders for seat in self.seats)
        stepped = [add_task(graph, (step, i), tasks.advance, *self._inputs(state, i)) for i in range(count)]
        # Tasks of their own, so that only these small parts leave a worker.
        halos = [add_task(graph, (halo, i), tasks.outbox, stepped[i]) for i in range(count if talks else 0)]
        level, span = [add_task(graph, (summary, i), tasks.summary, stepped[i]) for i in range(count)], 1
        while len(level) > FAN_IN:
            reduce = unique("reduce")
            level = [
                add_task(
                    graph, (reduce, first * span), tasks.combine, state.solver, List(*level[first : first + FAN_IN])
                )
                for first in range(0, len(level), FAN_IN)
            ]
            span *= FAN_IN
        add_task(
            graph,
            report,
            getattr,
            add_task(graph, update, tasks.update, state.solver, state.shared, List(*level)),
            "status",
        )
        keys = [report, update, *(reference.key for reference in stepped + halos)]
        status, shared, *kept = self.runner.submit(graph, keys, self._homes(graph))
        return status, State(state.solver, shared, kept[:count], kept[count:])

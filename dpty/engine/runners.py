"""One small interface to Dask's schedulers, and its form for the threads of this process."""

from __future__ import annotations

import itertools
import operator
import tempfile
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import dask
from dask import local, threaded
from dask.task_spec import DataNode, Task, TaskRef

from dpty.engine.checkpoints import Checkpoints
from dpty.engine.memory import Budget, Plan
from dpty.engine.solver import Status

Graph = dict[Hashable, Any]
Handle = Any  # a computed value as a task's argument: a future on a cluster, the value itself in this process


class Runner(ABC):
    lookahead: int  # rounds to submit before the last one has ended

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.checkpoints: Checkpoints | None = None
        self.stages = itertools.count()  # numbers the solvers that run, for the checkpoints

    @property
    def slots(self) -> int:
        """Tasks that can run at once."""
        return self.budget.processes * self.budget.threads

    @property
    @abstractmethod
    def emptied(self) -> bool:
        """True once the values behind the handles are gone."""

    def make_room(self, plan: Plan) -> str | None:
        """Follow the plan. Returns the folder where states wait, if they do."""
        return None

    def announce(self, name: str, status: Status) -> None:  # noqa: B027 (only clusters have a dashboard)
        pass

    @abstractmethod
    def submit(self, graph: Graph, keys: list[Hashable], homes: dict[Hashable, float] | None = None) -> list[Handle]:
        """Compute `keys` and keep them. A task with a home in [0, 1) prefers the worker that far along the list."""

    @abstractmethod
    def fetch(self, handles: list[Handle]) -> list[Any]: ...

    def keep(self, name: str, value: Any) -> Handle:
        """A handle to a value from this process."""
        key = unique(name)
        return self.submit({key: Task(key, _identity, DataNode(None, value))}, [key])[0]

    def start(self, name: str, function: Callable[[], Any]) -> Callable[[], Any]:
        """Run `function` beside whatever is submitted next, where there is room. Returns what waits for its value."""
        key = unique(name)
        handles = self.submit({key: Task(key, operator.call, DataNode(None, function))}, [key])
        return lambda: self.fetch(handles)[0]

    def map(self, name: str, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """`function` of every item, as independent tasks."""
        prefix, kept = unique(name), self.keep(f"{name}-input", function)
        tasks = [Task((prefix, index), operator.call, kept, DataNode(None, item)) for index, item in enumerate(items)]
        graph: Graph = {task.key: task for task in tasks}
        return self.fetch(self.submit(graph, list(graph), {key: i / len(graph) for i, key in enumerate(graph)}))


class ThreadRunner(Runner):
    lookahead = 1

    def __init__(self, threads: int, memory_limit: float | None = None, scratch: str | None = None) -> None:
        super().__init__(Budget(memory_limit, 1, threads))
        self.pool, self.closed = _pool(threads), False
        self.scratch = scratch or dask.config.get("temporary-directory", None)
        self.shelf: tempfile.TemporaryDirectory[str] | None = None

    @property
    def emptied(self) -> bool:
        return self.shelf is not None and not Path(self.shelf.name).exists()

    def make_room(self, plan: Plan) -> str | None:
        if plan.threads < self.slots:
            self.pool.shutdown()
            self.pool = _pool(plan.threads)
            self.budget = self.budget._replace(threads=plan.threads)
        if plan.shelved and self.shelf is None:
            if self.scratch:
                Path(self.scratch).mkdir(parents=True, exist_ok=True)
            self.shelf = tempfile.TemporaryDirectory(prefix="dpty-", dir=self.scratch, ignore_cleanup_errors=True)
        return self.shelf.name if self.shelf and plan.shelved else None

    def close(self) -> None:
        """What is still asked for, such as the result of a loop that was left early, gets threads of its own."""
        self.pool.shutdown(cancel_futures=True)
        self.closed = True
        if self.shelf:
            self.shelf.cleanup()

    def start(self, name: str, function: Callable[[], Any]) -> Callable[[], Any]:
        return super().start(name, function) if self.slots == 1 else self.pool.submit(function).result

    def submit(self, graph: Graph, keys: list[Hashable], homes: dict[Hashable, float] | None = None) -> list[Handle]:
        if self.slots == 1:
            values = local.get_sync(graph, keys)
        else:
            with _pool(self.slots) if self.closed else nullcontext(self.pool) as pool:
                values = threaded.get(graph, keys, pool=pool)
        return [DataNode(None, value) for value in values]

    def fetch(self, handles: list[Handle]) -> list[Any]:
        return [handle.value for handle in handles]


def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="dpty")


def unique(name: str) -> str:
    """A task name that the dashboard shows as `name`."""
    return f"{name}-{uuid.uuid4().hex}"


def add_task(graph: Graph, key: Hashable, function: Callable[..., Any], *arguments: Any) -> TaskRef:
    graph[key] = Task(key, function, *arguments)
    return TaskRef(key)


def _identity(value: Any) -> Any:
    return value

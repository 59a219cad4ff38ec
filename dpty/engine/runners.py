"""Dask's threaded and distributed schedulers behind one small interface."""

from __future__ import annotations

import uuid
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from dask import local, threaded
from dask.task_spec import DataNode, Task, TaskRef

Graph = dict[Hashable, Any]
Handle = Any  # a computed value as a task's argument: a future on a cluster, the value itself in this process


class Runner(ABC):
    lookahead: int  # rounds to submit before the last one has ended
    slots: int  # tasks that can run at once

    @abstractmethod
    def submit(self, graph: Graph, keys: list[Hashable], homes: dict[Hashable, float] | None = None) -> list[Handle]:
        """Compute `keys` and keep them. A task with a home in [0, 1) prefers the worker that far along the list."""

    @abstractmethod
    def fetch(self, handles: list[Handle]) -> list[Any]: ...

    def keep(self, name: str, value: Any) -> Handle:
        """A handle to a value from this process."""
        key = unique(name)
        return self.submit({key: Task(key, _identity, DataNode(None, value))}, [key])[0]

    def map(self, name: str, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """`function` of every item, as independent tasks."""
        prefix, kept = unique(name), self.keep(f"{name}-input", function)
        tasks = [Task((prefix, index), _apply, kept, DataNode(None, item)) for index, item in enumerate(items)]
        graph: Graph = {task.key: task for task in tasks}
        return self.fetch(self.submit(graph, list(graph), {key: i / len(graph) for i, key in enumerate(graph)}))


class ThreadRunner(Runner):
    lookahead = 1

    def __init__(self, threads: int) -> None:
        self.slots = threads
        self.pool = ThreadPoolExecutor(threads, thread_name_prefix="dpty")

    def submit(self, graph: Graph, keys: list[Hashable], homes: dict[Hashable, float] | None = None) -> list[Handle]:
        values = local.get_sync(graph, keys) if self.slots == 1 else threaded.get(graph, keys, pool=self.pool)
        return [DataNode(None, value) for value in values]

    def fetch(self, handles: list[Handle]) -> list[Any]:
        return [handle.value for handle in handles]


class ClusterRunner(Runner):
    lookahead = 3

    def __init__(self, client: Any) -> None:
        self.client = client
        threads = client.nthreads()
        self.workers = sorted(threads)
        self.slots = max(1, sum(threads.values()))

    def submit(self, graph: Graph, keys: list[Hashable], homes: dict[Hashable, float] | None = None) -> list[Handle]:
        from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

        annotations = None
        if homes and self.workers:
            # Loosely: a task tied to a dead worker would wait for ever.
            places = {key: [self.workers[int(home * len(self.workers))]] for key, home in homes.items()}
            annotations = {"workers": places.get, "allow_other_workers": True}
        name = unique("graph")
        layered = HighLevelGraph({name: MaterializedLayer(graph, annotations=annotations)}, {name: set()})
        with warnings.catch_warnings():
            # Arrays that exist only in this process have to travel in the graph.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.get(layered, keys, sync=False)

    def fetch(self, handles: list[Handle]) -> list[Any]:
        return self.client.gather(handles)


def unique(name: str) -> str:
    """A task name that the dashboard shows as `name`."""
    return f"{name}-{uuid.uuid4().hex}"


def add_task(graph: Graph, key: Hashable, function: Callable[..., Any], *arguments: Any) -> TaskRef:
    graph[key] = Task(key, function, *arguments)
    return TaskRef(key)


def _identity(value: Any) -> Any:
    return value


def _apply(function: Callable[[Any], Any], item: Any) -> Any:
    return function(item)

"""Runs graphs on a `distributed` cluster, whose workers may die, join or retire."""

from __future__ import annotations

import time
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from distributed import KilledWorker, SchedulerPlugin
from tornado.ioloop import PeriodicCallback

from dpty.engine import interrupts
from dpty.engine.memory import Budget
from dpty.engine.runners import Graph, Handle, Runner, unique
from dpty.engine.solver import Status
from dpty.errors import InputError, RunError

WAIT_FOR_WORKERS = 600  # seconds; a batch queue may take a while
ROLL_CALL = 2  # seconds between looks at which workers there are
TOPIC = "dpty"


class Rescue(SchedulerPlugin):
    """Starts tasks that became ready while no worker ran. Dask leaves those to the workers they preferred, for ever."""

    name, idempotent = "dpty-rescue", True

    async def start(self, scheduler: Any) -> None:
        def rescue() -> None:
            stranded = {task.key: "processing" for task in scheduler.unrunnable if task.loose_restrictions}
            if stranded and scheduler.running:
                scheduler.transitions(stranded, unique(self.name))

        self.timer = PeriodicCallback(rescue, 1000)
        self.timer.start()

    async def close(self) -> None:
        self.timer.stop()


class ClusterRunner(Runner):
    lookahead = 3

    def __init__(self, client: Any, memory_limit: float | None) -> None:
        self.client, self.workers = client, list[str]()
        self.counted = self.staffed = time.monotonic()
        while not self._roll_call():
            time.sleep(0.2)
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        limits = [limit for limit in (memory_limit, *(worker["memory_limit"] for worker in workers)) if limit]
        threads = max((worker["nthreads"] for worker in workers), default=1)
        super().__init__(Budget(min(limits, default=float("inf")), len(self.workers), threads, cluster=True))
        self.announced = 0.0
        with _explained():
            client.register_plugin(Rescue())

    @property
    def emptied(self) -> bool:
        return bool(self.client.status != "running")

    def submit(self, graph: Graph, keys: list[Hashable], homes: dict[Hashable, float] | None = None) -> list[Handle]:
        if time.monotonic() - self.counted > ROLL_CALL:
            self._roll_call()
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
        with _explained():
            for handle in handles:
                while not _ends_soon(handle):
                    self._roll_call()
            return self.client.gather(handles)

    def announce(self, name: str, status: Status) -> None:
        if status.residuals and (status.done or time.monotonic() - self.announced > 1):
            self.announced = time.monotonic()
            event = {"method": name, "epoch": status.epoch, "residual": status.residuals[-1], "done": bool(status.done)}
            self.client.log_event(TOPIC, event)

    def _roll_call(self) -> bool:
        """Whether there is any worker. Those that stay keep their order, and so most of their partitions."""
        try:
            present = self.client.nthreads()
        except Exception as error:
            raise RunError(f"The Dask scheduler is gone ({error}). Restart it, and go on with --resume.") from error
        newcomers = sorted(present.keys() - set(self.workers), reverse=True)
        kept = [old if old in present else newcomers.pop() if newcomers else None for old in self.workers]
        self.workers, self.counted = [address for address in kept if address] + newcomers[::-1], time.monotonic()
        if present:
            self.staffed = self.counted
        elif self.counted - self.staffed > WAIT_FOR_WORKERS or interrupts.requested.is_set():
            raise RunError("The cluster has no workers. Start some, and run again with --resume.")
        return bool(present)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (InputError, RunError, MemoryError, OSError):
        raise
    except KilledWorker as error:
        raise RunError(
            f"Several workers died while running {error.task}, most likely for lack of memory. "
            "Give them more, or use more --tiles; --resume continues from the last checkpoint."
        ) from error
    except Exception as error:
        raise RunError(
            f"The cluster failed: {type(error).__name__}: {error}. Check that its scheduler still runs, and that "
            "it and every worker have this version of dpty; --resume continues from the last checkpoint."
        ) from error


def _ends_soon(future: Any) -> bool:
    try:
        future.exception(timeout=ROLL_CALL)
    except TimeoutError:
        return False
    return True

"""Chooses where a run computes, and starts and stops what that needs."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from dpty.engine.runners import ClusterRunner, Runner, ThreadRunner
from dpty.errors import InputError, RunError
from dpty.settings.common import Placement

LOOPBACK = "127.0.0.1"
WAIT_FOR_WORKERS = 600  # seconds; a batch queue may take a while


@contextmanager
def open_runner(placement: Placement, client: Any = None) -> Iterator[Runner]:
    if client is not None and (placement.threads or placement.workers or placement.scheduler):
        raise InputError("client= uses a cluster as it is: leave out threads, workers and scheduler.")
    with ExitStack() as stack:
        # The tasks are the parallelism. Threads inside BLAS would compete with them, and change the rounding.
        stack.enter_context(threadpool_limits(1, "blas"))
        if client is None and not placement.workers and not placement.scheduler:
            runner = ThreadRunner(placement.threads or CPU_COUNT)
            stack.callback(runner.pool.shutdown, cancel_futures=True)
            yield runner
            return
        client = client or stack.enter_context(_connect(placement, stack))
        try:
            client.wait_for_workers(1, timeout=WAIT_FOR_WORKERS)
        except TimeoutError:
            raise RunError(
                f"The cluster has had no worker for {WAIT_FOR_WORKERS} s. Start some, and run again."
            ) from None
        yield ClusterRunner(client)


def _connect(placement: Placement, stack: ExitStack) -> Any:
    from distributed import Client, LocalCluster

    if placement.scheduler:
        try:
            return Client(placement.scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {placement.scheduler}: {error}. Check the address, and that it runs."
            ) from None
    assert placement.workers
    cluster = LocalCluster(
        n_workers=placement.workers,
        threads_per_worker=placement.threads or max(1, CPU_COUNT // placement.workers),
        host=LOOPBACK,
        dashboard_address=f"{LOOPBACK}:0",
        worker_dashboard_address=f"{LOOPBACK}:0",
        silence_logs=logging.CRITICAL,
    )
    return Client(stack.enter_context(cluster), set_as_default=False)

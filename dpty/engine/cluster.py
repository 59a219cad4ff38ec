"""Chooses where a run computes, and starts and stops what that needs."""

from __future__ import annotations

import logging
import multiprocessing
import signal
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from typing import Any

import dask
import fsspec
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from dpty.engine.checkpoints import Checkpoints
from dpty.engine.runners import Runner, ThreadRunner
from dpty.errors import InputError, RunError, warn
from dpty.settings.common import Placement
from dpty.version import __version__

LOOPBACK = "127.0.0.1"
# Dask has workers hand freed memory back at once, and every temporary array then costs its page faults again.
MALLOC = {"MALLOC_TRIM_THRESHOLD_": 2**26, "MALLOC_MMAP_THRESHOLD_": 2**24}
# Dask's logs for debugging hold the last 1,000 messages, and with them the arrays of runs that are long over.
SHORT_LOGS = {"distributed.admin.low-level-log-length": 20}
log = logging.getLogger("dpty")


@contextmanager
def open_runner(
    placement: Placement, client: Any = None, checkpoints: Checkpoints | None = None, scratch: str | None = None
) -> Iterator[Runner]:
    """`scratch` is a local folder for states that do not fit in memory."""
    if client is not None and (placement.threads or placement.workers or placement.scheduler):
        raise InputError("client= uses a cluster as it is: leave out threads, workers and scheduler.")
    with ExitStack() as stack:
        # The tasks are the parallelism. Threads inside BLAS would compete with them, and change the rounding.
        stack.enter_context(threadpool_limits(1, "blas"))
        client = client or stack.enter_context(open_client(placement))
        runner: Runner
        if client is None:
            threads = placement.threads or (1 if placement.device == "gpu" else CPU_COUNT)
            runner = ThreadRunner(threads, placement.memory_limit, scratch)
            stack.callback(runner.close)
        else:
            from dpty.engine.cluster_runner import ClusterRunner

            runner = ClusterRunner(client, placement.memory_limit)
            _check_workers(client, placement)
            _spare_local_workers(client)
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="dpty-", ignore_cleanup_errors=True))
            checkpoints = _if_visible(client, checkpoints or Checkpoints(folder))
        runner.checkpoints = checkpoints
        yield runner


@contextmanager
def open_client(placement: Placement) -> Iterator[Any]:
    """A client of the cluster that the options ask for; None if they ask for none."""
    gpus = 0
    if placement.device == "gpu" and not placement.scheduler:
        from dpty.engine.gpus import require_gpu

        gpus = require_gpu()
    workers = placement.workers or (gpus if gpus > 1 and not placement.threads else None)
    if not (workers or placement.scheduler):
        yield None
        return
    from distributed import Client

    if workers:
        with ExitStack() as stack:
            with dask.config.set(SHORT_LOGS):
                cluster = stack.enter_context(_local_cluster(workers, placement))
                client = stack.enter_context(Client(cluster, set_as_default=False))
            client.run(_leave_signals_to_the_client)
            if gpus:
                from dpty.engine.gpus import bind_workers

                bind_workers(client)
            _name_dashboard(client, "" if find_spec("bokeh") else " (its pages need bokeh: install that)")
            yield client
        return
    try:
        client = Client(placement.scheduler, timeout=10, set_as_default=False)
    except Exception as error:  # of sockets, TLS and Dask's own
        raise InputError(
            f"Cannot reach a Dask scheduler at {placement.scheduler}: {error}. "
            "Check the address, that it runs, and for tls:// that Dask is configured with your certificate."
        ) from None
    with client:
        _name_dashboard(client)
        yield client


def _name_dashboard(client: Any, remark: str = "") -> None:
    """Scripts and notebooks seldom set up logging, and would never see the link."""
    message = f"Dask dashboard: {client.dashboard_link}{remark}"
    if log.level == logging.NOTSET and not log.isEnabledFor(logging.INFO):
        print(message, file=sys.stderr, flush=True)
    log.info(message)


def _local_cluster(workers: int, placement: Placement) -> Any:
    from distributed import LocalCluster

    if getattr(multiprocessing.current_process(), "_inheriting", False):
        sys.exit(1)  # a worker that runs an unguarded script over again. The script's own process says so
    with dask.config.set({f"distributed.nanny.pre-spawn-environ.{name}": size for name, size in MALLOC.items()}):
        try:
            return LocalCluster(
                n_workers=workers,
                threads_per_worker=placement.threads
                or (1 if placement.device == "gpu" else max(1, CPU_COUNT // workers)),
                memory_limit=int(placement.memory_limit) if placement.memory_limit else "auto",
                host=LOOPBACK,
                dashboard_address=f"{LOOPBACK}:0",
                worker_dashboard_address=f"{LOOPBACK}:0",
                silence_logs=logging.CRITICAL,
            )
        except RuntimeError as error:
            raise RunError(
                f"The workers did not start ({error}). Each imports the calling script, so put a script's work under "
                '`if __name__ == "__main__":`, or use threads in place of workers.'
            ) from None


def _leave_signals_to_the_client(numbers: Iterable[int] = (signal.SIGINT, signal.SIGTERM)) -> None:
    """Ctrl-C reaches the whole process group, and the workers have a checkpoint to write first."""
    for number in numbers:
        signal.signal(number, signal.SIG_IGN)


def _spare_local_workers(client: Any) -> None:
    """Jupyter's stop button would kill the workers of the user's own LocalCluster, and the run's state with them."""
    from distributed import LocalCluster

    if isinstance(client.cluster, LocalCluster) and client.cluster.processes:
        client.run(_leave_signals_to_the_client, [signal.SIGINT], on_error="ignore")


def _check_workers(client: Any, placement: Placement) -> None:
    def version() -> str:  # travels by value, so it runs where dpty is missing
        try:
            from dpty.version import __version__
        except ImportError:
            return "no dpty"
        return f"dpty {__version__}"

    for address, found in client.run(version, on_error="ignore").items():
        if found != f"dpty {__version__}":
            raise InputError(
                f"The worker {address} has {found}, and this is dpty {__version__}. Install it on every worker."
            )
    if placement.device == "gpu":
        from dpty.engine.gpus import require_gpu

        client.run(require_gpu)


def _if_visible(client: Any, checkpoints: Checkpoints) -> Checkpoints | None:
    """Workers write their own states, so they must see the folder."""
    marker = f"{checkpoints.folder}/{uuid.uuid4().hex}"
    files, path = fsspec.url_to_fs(marker)
    try:
        files.makedirs(path.rpartition("/")[0], exist_ok=True)
        files.pipe_file(path, b"?")
        if all(client.run(_exists, marker, on_error="ignore").values()):
            return checkpoints
    finally:
        with suppress(OSError):
            files.rm_file(path)
    if checkpoints.latest:
        raise InputError(f"The workers cannot see the checkpoint in {checkpoints.folder}. Move it to shared storage.")
    if checkpoints.interval is not None:
        warn(
            "The workers cannot see the output's folder, so there will be no checkpoints. Use shared storage or a URL."
        )
    return None


def _exists(location: str) -> bool:
    files, path = fsspec.url_to_fs(location)
    files.invalidate_cache()
    return bool(files.exists(path))

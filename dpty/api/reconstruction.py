"""Running a reconstruction of any kind of data, epoch by epoch."""

from __future__ import annotations

import time
from collections.abc import Callable, Generator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import xarray as xr

from dpty.api import following
from dpty.api.opening import load, refuse_other_options
from dpty.api.outputs import NoOutput, in_memory, open_output
from dpty.engine.cluster import open_runner
from dpty.engine.interrupts import Stopped, stopping_gently
from dpty.engine.runners import Runner
from dpty.engine.solver import Status
from dpty.errors import CodedWarning, InputError, Interrupted, Notice, RunError, collecting, warn
from dpty.io.locations import Location
from dpty.io.stack import read_if_small
from dpty.io.warning_record import warning_attributes
from dpty.kinds import KIND_NAMED, SCAN, is_result
from dpty.problem import Problem
from dpty.settings import EVERY_GROUP, Settings, read_config
from dpty.settings.common import GENERAL
from dpty.settings.documenting import taking
from dpty.settings.keywords import RunKeywords

if TYPE_CHECKING:
    from distributed import Client

# A few more epochs are too few for a solver to see that it has converged, so a converged result stays so unless its
# residual rises by this factor. Restarting a solver's momentum moves the residual by about a percent.
MAX_RISE_WHEN_CONVERGED = 1.05


@dataclass(frozen=True)
class Epoch:
    """A run after one more pass over its data.

    Attributes
    ----------
    number : int
        Counts from 1. It is 0 while the run follows a scan that is still being recorded.
    residual : float
        The relative misfit of the data in this epoch.
    epochs_left : int or None
        An estimate, or None while there is none.
    result : callable
        Returns the result so far. Call it before you take the next epoch.
    frames : int or None
        While the run follows a scan, how many of its frames the result holds. Otherwise None.
    """

    number: int
    residual: float
    epochs_left: int | None
    result: Callable[[], xr.Dataset] = field(repr=False)
    # The same for a live picture: its large arrays are lazy, and its warnings do not enter the run's record.
    _preview: Callable[[], xr.Dataset] = field(repr=False)
    frames: int | None = None


@taking(*EVERY_GROUP)
def reconstruct(
    source: Location | xr.Dataset,
    *,
    output: Location | None = None,
    client: Client | None = None,
    config: Location | None = None,
    **settings: Unpack[RunKeywords],
) -> xr.Dataset:
    """Recover the phase of a scan, a FROG trace or a matrix problem.

    Parameters
    ----------
    source : path, URL or xarray.Dataset
        A data file, a store, or a dataset such as `dpty.scan_from_arrays` returns.
    output : path or URL, optional
        The Zarr store to write the result to. With it, the run also writes checkpoints, and can be resumed.
    client : distributed.Client, optional
        The Dask cluster to compute on. By default the run uses threads in this process.
    config : path, optional
        A TOML, YAML or JSON file of settings.
    **settings
        The options of `dpty reconstruct`, such as ``method="rpie"``, ``epochs=50`` or ``distance="1.2m"``.
        They override those in `config`.

    Returns
    -------
    xarray.Dataset
        The result. `dpty.verdict` says whether to trust it.

    Raises
    ------
    InputError
        If the data, a setting or the output cannot be used.
    RunError
        If the run started and could not finish.
    Interrupted
        After Ctrl-C or SIGTERM.
    """
    with stopping_gently(), closing(iterate(source, output=output, client=client, config=config, **settings)) as epochs:
        for epoch in epochs:
            last = epoch
        return last.result()


@taking(*EVERY_GROUP)
def iterate(
    source: Location | xr.Dataset,
    *,
    output: Location | None = None,
    client: Client | None = None,
    config: Location | None = None,
    **settings: Unpack[RunKeywords],
) -> Generator[Epoch, None, None]:
    """Reconstruct as `reconstruct` does, and yield after each epoch.

    Parameters
    ----------
    source, output, client, config, **settings
        As for `dpty.reconstruct`.

    Yields
    ------
    Epoch
        With `number`, `residual`, `epochs_left` and `result()`. The last epoch's `result()` stays valid after the
        loop, and is the one that is stored.
    """
    started = time.perf_counter()
    warnings: list[CodedWarning] = []
    with ExitStack() as stack:
        with collecting(warnings):
            given = _given_settings(config, settings)
            asked = Settings.checked(given)
            store = stack.enter_context(open_output(output, source, asked))
            complete = Settings.checked(store.inherited() | given)
        if asked.follow:
            dataset = yield from _followed(source, complete, asked, store, warnings)
            started = time.perf_counter()
        with collecting(warnings):
            if not asked.follow:
                dataset = load(source, complete)
            _check_applies(asked, dataset.attrs["kind"])
            dataset = _with_small_scan_read(dataset, complete, client)
            problem = store.pose(dataset, complete, asked)
        if problem is None:
            assert store.finished is not None
            final = store.finished
        else:
            with collecting(warnings):
                runner = stack.enter_context(open_runner(problem.settings, client, store.checkpoints, store.scratch))
            final = yield from _Run(problem, runner, store, warnings, started).epochs()
    yield Epoch(final.sizes["epoch"], float(final.residual[-1]), 0, lambda: final, lambda: final)


def _followed(
    source: Location | xr.Dataset, settings: Settings, asked: Settings, store: NoOutput, warnings: list[CodedWarning]
) -> Generator[Epoch, None, xr.Dataset]:
    """Yield the pictures of a growing scan, and return the scan once it has ended."""
    _check_applies(asked, SCAN)
    follower = following.make_follower(source, settings)
    if store.earlier is not None:
        following.look_once(follower)
    else:
        for picture in following.pictures(follower, is_stored=store.scratch is not None):
            yield Epoch(0, float(picture.residual[-1]), None, picture.copy, picture.copy, picture.sizes["frame"])
    with collecting(warnings):
        return follower.finished_data()


def _given_settings(config: Location | None, keywords: Mapping[str, Any]) -> dict[str, Any]:
    from_file = read_config(config) if config else {}
    return {name: value for part in (from_file, keywords) for name, value in part.items() if value is not None}


def _check_applies(settings: Settings, name: str) -> None:
    """Refuse a source that is not measured data, and options that its kind of data does not take."""
    if is_result(name):
        raise InputError(
            f"The source is a {name}, not measured data. To start from a result's probe, give it as --probe."
        )
    kind = KIND_NAMED[name]
    refuse_other_options(settings, (*GENERAL, *kind.reading_options(), *kind.solving_options()), f"a {name}")
    if settings.device == "gpu" and not kind.problem_type().has_gpu_path:
        raise InputError(f"A {name} is solved on the CPU. Leave out --device gpu.")


def _with_small_scan_read(dataset: xr.Dataset, settings: Settings, client: Client | None) -> xr.Dataset:
    """Return a small scan with its frames in memory, unless other processes compute or memory is short."""
    has_cluster = client is not None or settings.workers or settings.scheduler
    if dataset.attrs["kind"] != SCAN or has_cluster or settings.memory_limit:
        return dataset
    return dataset.assign(intensity=read_if_small(dataset.intensity))


@dataclass(frozen=True)
class _Run:
    """A problem while it is being solved. A `state` is whatever the problem yields beside its status."""

    problem: Problem
    runner: Runner
    store: NoOutput
    warnings: list[CodedWarning]
    started: float  # by time.perf_counter

    def epochs(self) -> Generator[Epoch, None, xr.Dataset]:
        """Yield every epoch but the last, and return the final result once it is stored."""
        status = Status()
        epochs = None
        while True:
            try:
                # Collecting ends before each yield, so that the caller's own work adds no warnings to this run.
                with collecting(self.warnings):
                    epochs = epochs or self.problem.epochs(self.runner)
                    status, state = next(epochs)
            except Stopped as stop:
                raise self._interrupted(status, stop) from None
            if status.done:
                return self.store.publish(self._result(status, state, self.warnings))
            result = partial(self._loaded_result, status, state)
            preview = partial(self._result, status, state, list(self.warnings))
            yield Epoch(status.epoch, status.residuals[-1], status.epochs_left, result, preview)

    def _interrupted(self, status: Status, stop: Stopped) -> Interrupted:
        is_stored = self.store.checkpoints is not None
        kept = "--resume continues from its checkpoint." if stop.saved and is_stored else "It left no checkpoint."
        interrupted = Interrupted(f"The run was stopped after epoch {status.epoch}. {kept}")
        if status.epoch and not is_stored:
            interrupted.result = in_memory(self._result(status, stop.state, self.warnings))
        return interrupted

    def _loaded_result(self, status: Status, state: object) -> xr.Dataset:
        if self.runner.has_lost_values:
            raise RunError(
                "The run has ended, and its state with it. Ask for an epoch's result before you leave the loop."
            )
        return in_memory(self._result(status, state, self.warnings))

    def _result(self, status: Status, state: object, warnings: list[CodedWarning]) -> xr.Dataset:
        with collecting(warnings):
            result = self.problem.result(status, state)
            # A problem whose rounds are whole fits knows better than its status whether those have converged.
            converged = bool(result.attrs.get("converged", status.converged)) or self._is_still_converged(result)
            if status.done and not converged and not self.problem.counts_epochs(self.problem.settings):
                message = f"Stopped after {result.sizes['epoch']} epochs without converging. --epochs runs longer."
                warn(Notice("epoch-limit", message))
        return result.assign_attrs(
            **self.store.provenance(self.problem),
            **warning_attributes(warnings),
            source=self.problem.dataset.encoding.get("source", "arrays"),
            converged=converged,
            seconds=round(time.perf_counter() - self.started, 3),
        )

    def _is_still_converged(self, result: xr.Dataset) -> bool:
        """Return whether the run went on from a converged result, and has not spoilt it."""
        earlier = self.store.finished
        if earlier is None or not earlier.attrs.get("converged"):
            return False
        return float(result.residual[-1]) <= MAX_RISE_WHEN_CONVERGED * float(earlier.residual[-1])

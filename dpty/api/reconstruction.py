"""Runs a reconstruction of any kind."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import xarray as xr

from dpty.api.opening import Location, load, refuse_others
from dpty.api.problem import Problem
from dpty.api.problems import PROBLEMS, problem_of
from dpty.engine.cluster import open_runner
from dpty.engine.solver import Status
from dpty.errors import InputError, collecting, warn
from dpty.settings import Settings, read_config
from dpty.settings.common import Output, Placement, Solving
from dpty.store.destination import claim
from dpty.version import __version__


@dataclass(frozen=True)
class Epoch:
    """A run after one more pass over its data."""

    number: int  # from 1
    residual: float
    epochs_left: int | None  # None while that is not known
    result: Callable[[], xr.Dataset] = field(repr=False)  # the result so far; call it before the run ends


def reconstruct(
    source: Location | xr.Dataset,
    *,
    output: Location | None = None,
    client: Any = None,
    config: Location | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Recover the phase, and return the result. With `output`, also store it.

    `settings` are the options of `dpty reconstruct`, such as method=, epochs= or workers=; they count before those in
    the file `config`. `client` is a `distributed.Client` to compute on.
    """
    with closing(iterate(source, output=output, client=client, config=config, **settings)) as epochs:
        return deque(epochs, maxlen=1).pop().result()


def iterate(
    source: Location | xr.Dataset,
    *,
    output: Location | None = None,
    client: Any = None,
    config: Location | None = None,
    **settings: Any,
) -> Generator[Epoch, None, None]:
    """`reconstruct`, yielding after each epoch. The last one's `result()` stays valid, and is the one stored."""
    started, messages = time.perf_counter(), list[str]()
    with ExitStack() as stack:
        with collecting(messages):
            given = {name: value for name, value in settings.items() if value is not None}
            problem = _pose(source, Settings.checked({**(read_config(config) if config else {}), **given}))
            origin = problem.dataset.encoding.get("source")
            destination = output and stack.enter_context(claim(output, problem.settings.overwrite, origin))
            epochs = problem.epochs(stack.enter_context(open_runner(problem.settings, client)))
        while True:
            with collecting(messages):
                status, state = next(epochs)
            result = partial(_result, problem, status, state, messages, started)
            if status.done:
                break
            yield Epoch(status.epoch, status.residuals[-1], status.epochs_left, result)
        final = result()
        if destination:
            destination.publish(final)
    yield Epoch(status.epoch, float(final.residual[-1]), 0, lambda: final)


def _pose(source: Location | xr.Dataset, settings: Settings) -> Problem:
    dataset = load(source, settings)
    kind = dataset.attrs["kind"]
    if kind not in PROBLEMS:
        raise InputError(
            f"The source is a {kind}, not measured data. To start from a result's probe, give it as --probe."
        )
    problem = problem_of(kind)
    refuse_others(settings, (Solving, Placement, Output, *problem.reading, *problem.solving), f"a {kind}")
    return problem(dataset, settings)


def _result(problem: Problem, status: Status, state: Any, messages: list[str], started: float) -> xr.Dataset:
    with collecting(messages):
        result = problem.result(status, state)
        settings = problem.settings
        counted = settings.stages[-1].get("epochs") if settings.stages else settings.epochs
        if status.done and not status.converged and not counted:
            warn(f"Stopped after {status.epoch} epochs without converging. --epochs runs longer.")
    return result.assign_attrs(
        settings=problem.settings.record(),
        source=problem.dataset.encoding.get("source", "arrays"),
        dpty_version=__version__,
        converged=status.converged,
        warnings=list(messages),
        seconds=round(time.perf_counter() - started, 3),
    )

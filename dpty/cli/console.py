"""Messages, tables and the progress bar. Users' text is never read as markup."""

from __future__ import annotations

import logging
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

import click

from dpty.errors import DataWarning, InputError, RunError

if TYPE_CHECKING:
    import xarray as xr

    from dpty.api.reconstruction import Epoch

LOG_EVERY = 10  # seconds between lines of progress where there is no terminal
RUN_FAILED = 1  # exit status
BAD_INPUT = 2  # exit status, which is also Click's for bad usage


def say(text: str, err: bool = True) -> None:
    """Print a message, with control characters escaped: a file's name or metadata must not steer the terminal."""
    click.echo("".join(map(_printable, text)), file=sys.stderr if err else None)


def _printable(character: str) -> str:
    return character if character.isprintable() or character == "\n" else repr(character)[1:-1]


def say_table(rows: list[tuple[str, str]], err: bool = True) -> None:
    """Print labels and texts in two columns."""
    width = max(len(label) for label, _ in rows) + 2
    for label, text in rows:
        say(label.ljust(width) + text.replace("\n", "\n" + " " * width), err)


class _PlainHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"Warning: {message}")


@contextmanager
def plain_failures() -> Iterator[None]:
    """Show each warning as one line, and turn an error into a message and an exit status."""
    log = logging.getLogger("dpty")
    log.handlers = [_PlainHandler()]
    log.propagate = False
    log.setLevel(logging.INFO)
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = _show_warning
        try:
            yield
        except InputError as error:
            _exit(BAD_INPUT, f"Error: {error}")
        except RunError as error:
            _exit(RUN_FAILED, f"Error: {error}")
        except KeyboardInterrupt as interrupt:
            _exit(RUN_FAILED, str(interrupt) or "Interrupted.")
        except BrokenPipeError:  # as in `dpty info | head`, which Click ends quietly
            raise
        except OSError as error:
            _exit(RUN_FAILED, f"Error: {error}. Check the disk's space and your permissions.")
        except MemoryError:
            cure = "Set a --memory-limit that this machine can meet, and run again with --resume."
            _exit(RUN_FAILED, f"Error: Memory ran out. {cure}")


def _exit(status: int, message: str) -> NoReturn:
    say(message)
    sys.exit(status)


def show_progress(epochs: Iterable[Epoch]) -> xr.Dataset:
    """Show a run's progress, as a bar in a terminal and as occasional lines elsewhere, and return its result."""
    from dpty.engine.interrupts import stopping_gently

    pace = _Pace()
    display = _bar() if sys.stderr.isatty() else _lines()
    with stopping_gently(), display as show:
        for epoch in epochs:
            stage = f"epoch {epoch.number}" if epoch.frames is None else f"following, {epoch.frames} frames"
            text = f"{stage}, residual {epoch.residual:.4g}"
            seconds_left = pace.seconds_left(epoch)
            if seconds_left is not None:
                text += f", about {seconds_left:.0f} s left"
            show(epoch, text)
    return epoch.result()


@contextmanager
def _bar() -> Iterator[Callable[[Epoch, str], None]]:
    """Yield a function that moves a progress bar on to an epoch, with a text beside it."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=5) as bar:
        task = bar.add_task("reading frames and finding a start", total=None)

        def show(epoch: Epoch, text: str) -> None:
            total = None if epoch.epochs_left is None else epoch.number + epoch.epochs_left
            bar.update(task, completed=epoch.number, total=total, description=text)

        yield show


@contextmanager
def _lines() -> Iterator[Callable[[Epoch, str], None]]:
    """Yield a function that prints an epoch's text, unless it has printed another only just now."""
    last_logged = -math.inf

    def show(epoch: Epoch, text: str) -> None:
        nonlocal last_logged
        if time.monotonic() - last_logged > LOG_EVERY:
            last_logged = time.monotonic()
            say(text)

    yield show


class _Pace:
    """Times the epochs from the end of the first one, which also holds the reading and the compiling."""

    def __init__(self) -> None:
        self.first_number: int | None = None
        self.first_time = 0.0

    def seconds_left(self, epoch: Epoch) -> float | None:
        if not self.first_number:
            self.first_number = epoch.number
            self.first_time = time.monotonic()
        if not epoch.epochs_left or epoch.number <= self.first_number:
            return None
        seconds_per_epoch = (time.monotonic() - self.first_time) / (epoch.number - self.first_number)
        return epoch.epochs_left * seconds_per_epoch

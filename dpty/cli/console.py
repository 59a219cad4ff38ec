"""Messages, tables and the progress bar. Users' text is never read as markup."""

from __future__ import annotations

import logging
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from dpty.errors import DataWarning, InputError, RunError

if TYPE_CHECKING:
    import xarray as xr

    from dpty.api.reconstruction import Epoch

LOG_EVERY = 10  # seconds between lines of progress where there is no terminal


def say(text: str, err: bool = True) -> None:
    """Control characters in a file's name or metadata must not reach the terminal."""
    click.echo(
        "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text), file=sys.stderr if err else None
    )


class _Saying(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def say_table(rows: list[tuple[str, str]], err: bool = True) -> None:
    width = max(len(label) for label, _ in rows) + 2
    for label, text in rows:
        say(label.ljust(width) + text.replace("\n", "\n" + " " * width), err)


@contextmanager
def plain_failures() -> Iterator[None]:
    """Warnings as one line each, and errors as a message and an exit status."""

    def show(message: Any, category: type, *_: Any, **__: Any) -> None:
        say(f"Warning: {message}")

    log = logging.getLogger("dpty")
    log.handlers, log.propagate = [_Saying()], False
    log.setLevel(logging.INFO)
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        try:
            yield
        except (InputError, RunError) as error:
            say(f"Error: {error}")
            sys.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt as interrupt:
            say(str(interrupt) or "Interrupted.")
            sys.exit(1)
        except OSError as error:
            if isinstance(error, BrokenPipeError):
                raise
            say(f"Error: {error}. Check the disk's space and your permissions.")
            sys.exit(1)
        except MemoryError:
            say("Error: Memory ran out. Set a --memory-limit that this machine can meet, and run again with --resume.")
            sys.exit(1)


def follow(epochs: Iterable[Epoch]) -> xr.Dataset:
    """Show a run's progress, and return its result."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    from dpty.engine.interrupts import stopping_gently

    console = Console(stderr=True)
    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    first = logged = None
    with (
        stopping_gently(),
        Progress(
            *columns, console=console, transient=True, disable=not console.is_terminal, refresh_per_second=5
        ) as bar,
    ):
        task = bar.add_task("reading frames and finding a start", total=None)
        for epoch in epochs:
            now = time.monotonic()
            first = first or (epoch.number, now)
            text = f"epoch {epoch.number}, residual {epoch.residual:.4g}"
            if epoch.epochs_left and epoch.number > first[0]:
                text += f", about {epoch.epochs_left * (now - first[1]) / (epoch.number - first[0]):.0f} s left"
            total = None if epoch.epochs_left is None else epoch.number + epoch.epochs_left
            bar.update(task, completed=epoch.number, total=total, description=text)
            if not console.is_terminal and (logged is None or now - logged > LOG_EVERY):
                logged = now
                say(text)
    return epoch.result()

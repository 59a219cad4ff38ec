"""What the tasks of a round do, on whichever worker runs them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dpty.engine.checkpoints import read_state, write_state
from dpty.engine.held import Kept, hold, outline_of
from dpty.engine.solver import Solver, Stepped
from dpty.errors import RunError
from dpty.version import __version__

# A run that diverges is reported once, by its residual, not by every overflow on the way.
quiet = np.errstate(all="ignore")


class Seat(NamedTuple):
    """A partition's place in the run."""

    number: int
    senders: tuple[int, ...]
    shelf: str | None  # the folder where states wait, if they do not fit in memory
    once: bool  # its tasks cannot run twice, so they may let go of their inputs
    version: str


def load(read: Callable[[], Any], seat: Seat) -> Kept:
    _check_version(seat)
    return Kept(read())


def refit(function: Callable[[Any, Any], Any], data: Kept, outline: Any) -> Kept:
    return Kept(function(data.get(), outline))


def seed(make: Callable[[], Any], seat: Seat) -> Kept:
    return hold(make(), seat.shelf)


def begin(solver: Solver, data: Kept, local: Kept | None, shared: Any, seat: Seat) -> Kept:
    return hold(solver.begin(outline_of(data), local and local.get(), shared), seat.shelf)


@quiet
def advance(solver: Solver, data: Kept, local: Any, shared: Any, seat: Seat, mail: list[Any] | None) -> Stepped:
    _check_version(seat)
    if _over(shared):
        return Stepped(None, None)
    own = data.get() if solver.reads_data else outline_of(data)
    settled = _absorbed(solver, own, local, shared, seat, mail)
    if seat.once:
        (local if mail is None else local.local).release()
    stepped = solver.step(own, settled, shared)
    outbox = stepped.outbox and {other: hold(message, seat.shelf) for other, message in stepped.outbox.items()}
    return Stepped(hold(stepped.local, seat.shelf), stepped.summary, outbox)


@quiet
def settle(solver: Solver, data: Kept, local: Any, shared: Any, seat: Seat, mail: list[Any] | None) -> Kept:
    return hold(_absorbed(solver, outline_of(data), local, shared, seat, mail), seat.shelf)


def collect(function: Callable[[Any, Any], Any], data: Kept, local: Kept) -> Any:
    return function(outline_of(data), local.get())


def save(location: str, local: Kept) -> None:
    write_state(location, local.get())


def restore(location: str, seat: Seat) -> Kept:
    return hold(read_state(location), seat.shelf)


def outbox(stepped: Stepped) -> Any:
    return stepped.outbox


def summary(stepped: Stepped) -> Any:
    return stepped.summary


@quiet
def combine(solver: Solver, summaries: list[Any]) -> Any:
    return None if summaries[0] is None else solver.combine(summaries)


@quiet
def update(solver: Solver, shared: Any, summaries: list[Any]) -> Any:
    return shared if _over(shared) else solver.update(shared, solver.combine(summaries))


def _absorbed(solver: Solver, data: Any, local: Any, shared: Any, seat: Seat, mail: list[Any] | None) -> Any:
    if mail is None:
        return local.get()
    inbox = {sender: post[seat.number].get() for sender, post in zip(seat.senders, mail, strict=True) if post}
    return solver.absorb(data, local.local.get(), inbox, shared)


def _over(shared: Any) -> bool:
    """True in rounds that were submitted ahead of the solver's end."""
    return shared.status.done or shared.status.diverged


def _check_version(seat: Seat) -> None:
    # Workers may join after the check at the start.
    if seat.version != __version__:
        raise RunError(
            f"A worker runs dpty {__version__}, and this run {seat.version}. Install one version everywhere."
        )

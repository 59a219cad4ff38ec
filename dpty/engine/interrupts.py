"""Lets Ctrl-C and SIGTERM end a run between rounds, where its state can be saved."""

from __future__ import annotations

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

requested = threading.Event()


class Stopped(BaseException):
    """Raised by the engine, after it has saved a checkpoint if it can."""

    def __init__(self, state: Any, saved: bool) -> None:
        self.state, self.saved = state, saved


@contextmanager
def stopping_gently() -> Iterator[None]:
    """The first signal asks the engine to stop; a second one interrupts at once."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def ask(*_: Any) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()
        with suppress(RuntimeError):  # the signal came amid a write to the same stream
            logging.getLogger("dpty").warning("Stopping once the work so far is saved. A second signal stops at once.")

    earlier = {number: signal.signal(number, ask) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        requested.clear()

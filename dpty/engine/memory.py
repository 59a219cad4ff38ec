"""Decides what stays in memory. The decision changes the speed, never the result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from dpty.errors import InputError
from dpty.units import with_prefix

BASE = 580e6  # bytes: Python, the libraries, and the buffers of reading and writing
WORKER_SHARE = 0.7  # of its limit, at which a Dask worker starts to spill


class Footprint(NamedTuple):
    """Bytes of one partition."""

    data: int = 0
    local: int = 0


class Budget(NamedTuple):
    limit: float | None  # bytes for each process; None is all that this machine allows
    processes: int = 1
    threads: int = 1  # in each process
    cluster: bool = False


class Plan(NamedTuple):
    cached: list[bool]  # for each partition: its data stay loaded
    shelved: bool  # local states wait on disk; Dask workers see to that themselves
    threads: int


def least_memory(parts: Sequence[Footprint]) -> float:
    """What one process with one thread needs, with everything else on disk."""
    return BASE + _working(parts)


def full_memory(parts: Sequence[Footprint]) -> float:
    """What one process with one thread needs to keep everything in memory."""
    return least_memory(parts) + sum(part.data + 2 * part.local for part in parts)


def plan_memory(parts: Sequence[Footprint], budget: Budget) -> Plan:
    limit = min(budget.limit or _machine_limit(full_memory(parts)), 1e18)
    if least_memory(parts) > limit:
        raise InputError(
            f"This run needs at least {with_prefix(least_memory(parts), 'B')} of memory in each process, and the limit "
            f"is {with_prefix(limit, 'B')}. Raise --memory-limit, or cut the data finer with more --tiles."
        )
    room = limit * (WORKER_SHARE if budget.cluster else 1) - BASE
    threads = budget.threads if budget.cluster else max(1, min(budget.threads, int(room / max(_working(parts), 1))))
    room = (room - min(threads, len(parts)) * _working(parts)) * budget.processes
    # A round's states and messages live beside the last one's.
    states = 2 * sum(part.local for part in parts)
    shelved = states > room and states > 0 and not budget.cluster
    share = max(0.0, room - (0 if shelved else states)) / max(sum(part.data for part in parts), 1)
    # Spread evenly over the partitions, and so over the workers.
    cached = [not part.data or int((i + 1) * share) > int(i * share) for i, part in enumerate(parts)]
    return Plan(cached, shelved, threads)


def _working(parts: Sequence[Footprint]) -> float:
    return max(1.5 * part.data + 3 * part.local for part in parts)


def _machine_limit(wanted: float) -> float:
    if wanted < 1e9:
        return float("inf")  # not worth the time that importing `distributed` takes
    from distributed.system import MEMORY_LIMIT

    return 0.8 * MEMORY_LIMIT

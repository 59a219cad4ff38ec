"""How a batch stands: as rows for programs, and as the outbox's index page."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any
from urllib.parse import quote

from dpty.batch.outbox import DONE, INTERRUPTED, QUEUED, RUNNING, SKIPPED, STATES, Outbox, Record
from dpty.errors import InputError
from dpty.reports import pages
from dpty.units import with_prefix

Row = dict[str, Any]


def rows(outbox: Outbox) -> list[Row]:
    """One for each entry of an inbox, and for each result whose input has gone. Paths are relative to the outbox."""
    if not outbox.own.is_dir():
        raise InputError(f"{outbox.folder} is not the outbox of a batch. Name the folder that was given as -o.")
    records = {(record.inbox, record.input): record for record in outbox.records()}
    found = [
        _row(outbox, inbox, name, state, cause, records.pop((inbox, name), None))
        for inbox, notes in outbox.notes().items()
        for name, (state, cause) in notes.items()
    ]
    kept = (record for record in records.values() if record.state == DONE and outbox.result(record.name).exists())
    return [_row(outbox, record.inbox, record.input, QUEUED, "", record) for record in kept] + found


def counts(found: list[Row]) -> dict[str, int]:
    counted = Counter(row["state"] for row in found)
    return {state: counted[state] for state in STATES}


def summary(found: list[Row]) -> str:
    return ", ".join(f"{count} {state}" for state, count in counts(found).items() if count) or "No files"


def figures(facts: dict[str, Any]) -> str:
    """The few that tell results apart."""
    parts = [f"{label} {with_prefix(facts[name], name[-1])}" for name, label in _LENGTHS.items() if name in facts]
    parts += [f"residual {facts['residual']:.3g} after {facts['epochs']} epochs"] if "residual" in facts else []
    return ", ".join(parts + ([f"{facts['seconds']:.1f} s"] if "seconds" in facts else []))


_LENGTHS = {"resolution_m": "resolution", "fwhm_s": "FWHM"}


def write_index(outbox: Outbox) -> None:
    with outbox.in_turn():
        found = rows(outbox)
        page = pages.render(
            "index.html",
            name=outbox.folder.name,
            summary=summary(found),
            rows=[row for row in found if row["state"] != SKIPPED],
            skipped=[row for row in found if row["state"] == SKIPPED],
            figures=figures,
            link=lambda path: "./" + quote(path),
        )
        outbox.write(outbox.index, page.encode())


def _row(outbox: Outbox, inbox: str, name: str, state: str, cause: str, record: Record | None) -> Row:
    row: Row = {"input": name, "inbox": inbox, "state": state, "cause": cause or None}
    row |= {"result": None, "report": None, "thumbnail": None, "verdict": None, "time": None, "facts": {}}
    if record is None:
        return row
    if state == QUEUED:
        row |= {"state": _state(outbox, record), "cause": record.cause or None}
    if row["state"] == DONE:
        paths = {part: getattr(outbox, part)(record.name) for part in ("result", "report", "thumbnail")}
        row |= {part: path.relative_to(outbox.folder).as_posix() for part, path in paths.items()}
        row |= {"verdict": record.verdict, "facts": record.facts}
    return row | {"time": record.time}


def _state(outbox: Outbox, record: Record) -> str:
    if record.state == DONE and not outbox.is_whole(record.name):
        return QUEUED
    if record.state != RUNNING:
        return record.state
    try:
        with outbox.holding(Path(record.inbox, record.input), wait=0) as free:
            return INTERRUPTED if free else RUNNING
    except OSError:  # a reader who may not write cannot try the lock
        return RUNNING

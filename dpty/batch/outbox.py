"""The outbox's memory, in OUTBOX/.dpty: a record for each result, and what the last look at each inbox found."""

from __future__ import annotations

import json
import os
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic import BaseModel

from dpty.batch.names import result_names
from dpty.batch.stamps import hashed
from dpty.errors import InputError

DONE, FAILED, RUNNING, INTERRUPTED, QUEUED, WAITING, SKIPPED = STATES = (
    *("done", "failed", "running", "interrupted", "queued", "waiting", "skipped"),
)


class Record(BaseModel):
    name: str  # of the result, without .zarr
    inbox: str
    input: str
    state: str = QUEUED
    cause: str = ""
    time: str = ""
    kind: str = ""
    settings: dict[str, Any] = {}
    files: dict[str, str] = {}  # the mark of each, which is quick to check
    contents: str = ""  # their hash, which decides if a mark has changed
    replaces: str = ""  # the mark of the result that was there when the run began
    starts: int = 0
    failures: int = 0
    probe_from: str | None = None
    optics: list[float] = []  # a probe is carried between scans that agree in these
    verdict: str | None = None
    facts: dict[str, Any] = {}


class Outbox:
    def __init__(self, folder: Path) -> None:
        self.folder, self.own, self.index = folder, folder / ".dpty", folder / "index.html"

    def prepare(self) -> None:
        if self.index.exists() and not self.own.is_dir():
            raise InputError(f"{self.index} exists, and no batch wrote it. Choose another outbox.")
        try:
            for part in ("records", "inboxes", "locks"):
                (self.own / part).mkdir(parents=True, exist_ok=True)
            with self.in_turn():
                pass
        except OSError as error:
            raise InputError(f"Cannot write to {self.folder}: {error.strerror}. Choose another outbox.") from None

    def result(self, name: str) -> Path:
        return self.folder / f"{name}.zarr"

    def report(self, name: str) -> Path:
        return self.folder / f"{name}.html"

    def thumbnail(self, name: str) -> Path:
        return self.folder / "thumbnails" / f"{name}.png"

    def is_whole(self, name: str) -> bool:
        return all(path.exists() for path in (self.result(name) / "zarr.json", self.report(name), self.thumbnail(name)))

    def records(self) -> list[Record]:
        return [record for file in sorted(self.own.glob("records/*.json")) if (record := _read(file))]

    def record_of(self, entry: Path) -> Record | None:
        return next((record for record in self._namesakes(entry) if record.inbox == str(entry.parent)), None)

    def enrol(self, entry: Path, contents: str) -> Record:
        """A record under a name that nothing else has, or that of the same file in an inbox that has moved."""
        with self.in_turn():
            moved = (record for record in self._namesakes(entry) if record.contents == contents)
            record = next((one for one in moved if not Path(one.inbox, one.input).exists()), None)
            if record is None:
                *plain, unique = result_names(entry)
                record = Record(name=next(filter(self._is_free, plain), unique), inbox="", input=entry.name)
            else:
                self._notes_file(record.inbox).unlink(missing_ok=True)
            record.inbox = str(entry.parent)
            self.save(record)
        return record

    def save(self, record: Record) -> None:
        record.time = datetime.now(UTC).isoformat(timespec="seconds")
        self.write(self._file(record.name), json.dumps(record.model_dump(), indent=1).encode())

    def notes(self) -> dict[str, dict[str, list[str]]]:
        """By inbox and entry, the state and its cause."""
        found: dict[str, dict[str, list[str]]] = {}
        for file in sorted(self.own.glob("inboxes/*.json")):
            try:
                found |= json.loads(file.read_bytes())
            except ValueError:
                continue  # the next look writes it again
        return found

    def note(self, inbox: Path, notes: dict[str, list[str]]) -> None:
        with self.in_turn():
            self.write(self._notes_file(str(inbox)), json.dumps({str(inbox): notes}).encode())

    def write(self, path: Path, content: bytes) -> None:
        """Whole or not at all, and only if it differs. The caller holds a lock, so the draft's name can be fixed."""
        if path.is_file() and path.read_bytes() == content:
            return
        path.parent.mkdir(exist_ok=True)
        draft = self.own / f"{hashed(str(path))}.draft"
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)

    def in_turn(self) -> FileLock:
        """For the brief changes to what all batches share."""
        return FileLock(self.own / "locks" / "outbox.lock")

    @contextmanager
    def holding(self, entry: Path, wait: float = 0.2) -> Iterator[bool]:
        """False if another batch has the entry. The system lets go for a holder that dies."""
        lock = FileLock(self.own / "locks" / f"{hashed(str(entry))}.lock", timeout=wait)
        try:
            lock.acquire()
        except Timeout:
            yield False
            return
        try:
            yield True
        finally:
            lock.release()

    def _namesakes(self, entry: Path) -> list[Record]:
        found = (_read(self._file(name)) for name in result_names(entry))
        return [record for record in found if record and record.input == entry.name]

    def _is_free(self, name: str) -> bool:
        used = (self._file(name), self.result(name), self.report(name), Path(f"{self.result(name)}.partial"))
        return name.lower() != "index" and not any(map(os.path.lexists, used))

    def _notes_file(self, inbox: str) -> Path:
        return self.own / "inboxes" / f"{hashed(inbox)}.json"

    def _file(self, name: str) -> Path:
        """Some file systems tell neither cases nor the spellings of an accent apart."""
        return self.own / "records" / f"{unicodedata.normalize('NFC', name).lower()}.json"


def _read(file: Path) -> Record | None:
    try:
        return Record(**json.loads(file.read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return None

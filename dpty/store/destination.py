"""An output that appears whole or not at all, and that only one run can write."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import xarray as xr
from filelock import FileLock, Timeout

from dpty.errors import InputError, RunError
from dpty.store.zarr_io import write_store


class Destination:
    """Work in progress lies beside the output, in OUTPUT.partial, so an earlier output survives a failed run."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.work = path.with_name(path.name + ".partial")

    def publish(self, dataset: xr.Dataset, entries_per_chunk: int | None = None) -> None:
        new, old = self.work / "new", self.work / "old"
        try:
            shutil.rmtree(new, ignore_errors=True)
            write_store(dataset, str(new), entries_per_chunk)
            if self.path.exists():
                shutil.rmtree(old, ignore_errors=True)
                self.path.rename(old)
            new.rename(self.path)
        except OSError as error:
            raise RunError(f"Cannot write {self.path}: {error}. Free some space, or choose another place.") from error
        finally:
            shutil.rmtree(new, ignore_errors=True)
        shutil.rmtree(self.work, ignore_errors=True)


@contextmanager
def claim(output: str | os.PathLike[str], overwrite: bool, source: str | None = None) -> Iterator[Destination]:
    """Check an output before any work is spent, and hold it until the block ends."""
    path = Path(output).expanduser().resolve()
    if source and (Path(source).is_relative_to(path) or path.is_relative_to(source)):
        raise InputError(f"The output {output} would replace or change the input. Choose another name.")
    destination, lock_path = Destination(path), path.with_name(f".{path.name}.lock")
    lock = FileLock(lock_path, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"Another run is writing {output}. Wait for it, or choose another output.") from None
    except OSError as error:
        raise InputError(f"Cannot write {output}: {error}. Choose a folder that you may write to.") from None
    try:
        _check_free(path, overwrite)
        yield destination
    finally:
        with suppress(OSError):
            destination.work.rmdir()
        with suppress(OSError):
            lock_path.unlink()
        lock.release()


def _check_free(path: Path, overwrite: bool) -> None:
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if not overwrite:
        raise InputError(f"{path} exists. Choose another output, or replace it with --overwrite.")
    if not any((path / marker).is_file() for marker in ("zarr.json", ".zgroup")):
        raise InputError(f"{path} is not a Zarr store, so even --overwrite leaves it alone. Choose another output.")


@contextmanager
def replacing(path: Path, overwrite: bool) -> Iterator[Path]:
    """A draft file, which takes the place of `path` if the block ends well."""
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another output, or replace it with --overwrite.")
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise RunError(f"Cannot write {path}: {error}. Free some space, or choose another place.") from error
    finally:
        with suppress(OSError):
            draft.unlink()

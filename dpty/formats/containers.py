"""Files of named arrays (HDF5, NumPy, MATLAB, images, text) behind one interface, so readers only know layouts."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dpty.errors import InputError
from dpty.formats.container import Container
from dpty.formats.hdf5 import Hdf5File, is_hdf5
from dpty.formats.matlab import is_matlab, open_matlab
from dpty.formats.numpy_files import NumpyFile, is_numpy
from dpty.formats.text import TextFile, is_text
from dpty.formats.whole_files import ImageFile, MesaFile, is_image, is_mesa

CONTAINERS = (
    (is_numpy, NumpyFile),
    (is_matlab, open_matlab),
    (is_hdf5, Hdf5File),
    (is_image, ImageFile),
    (is_mesa, MesaFile),
    (is_text, TextFile),
)


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    """Whatever goes wrong while the file is read becomes an InputError that names it."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name and the folder.")
    if path.is_dir():
        raise InputError(f"{path} is a folder, and not a Zarr store. Name a data file in it.")
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        if not head:
            raise InputError(f"{path} is empty. If it is still being written or copied, wait for that.")
        kind = next((kind for recognises, kind in CONTAINERS if recognises(head)), None)
        if kind is None:
            raise InputError(
                f"{path} is in no format that dpty reads: Zarr, CXI, HDF5, .npz, .npy, .mat, an image, a table of text "
                "or a FROG trace. Convert it to one."
            )
        with kind(path.resolve()) as container:
            yield container
    except (InputError, MemoryError, Warning):
        raise
    except PermissionError:
        raise InputError(f"You may not read {path}. Check its permissions.") from None
    except Exception as error:  # each library has its own
        raise InputError(
            f"{path} is truncated or damaged ({error}). Copy it again, or wait until it is written."
        ) from error


def array_from(given: Any, names: tuple[str, ...], what: str) -> np.ndarray:
    """An option's array: given as it is, or as a file that holds it alone or under one of `names`."""
    if not isinstance(given, str | os.PathLike):
        return given
    with open_container(Path(given).expanduser()) as container:
        name = container.names[0] if len(container.names) == 1 else container.find(*names)
        if name is None:
            raise InputError(f"{given} holds no {what}: no array in it is called {' or '.join(names)}.")
        return container.value(name)

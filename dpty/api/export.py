"""Writing results in the formats of other programs."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from dpty.api.opening import load
from dpty.errors import InputError
from dpty.io.destination import replacing
from dpty.io.locations import Location, is_url
from dpty.kinds import SCHEMAS, ResultSchema, Schema, resolve
from dpty.settings import Settings
from dpty.spelling import keep_verbatim

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Writer = Callable[[xr.Dataset, Path], None]

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
PICTURE_DPI = 200  # two panels are then as wide as a slide
NETCDF_WRITER = {".nc": "io.netcdf:write_netcdf"}
IMAGE_WRITERS = NETCDF_WRITER | dict.fromkeys((".tif", ".tiff"), "ptycho.data.writers.tiff:write_images")


def export(
    result: Location | xr.Dataset, output: Location, *, illuminated: bool = False, overwrite: bool = False
) -> None:
    """Write a result, or a scan, in the format that the output's suffix names.

    Parameters
    ----------
    result : path, URL or xarray.Dataset
        What to write.
    output : path
        A local file. Any result can be a picture (.png, .pdf or .svg) or NetCDF (.nc). An image can also be .tif, and
        that of a scan .cxi; a pulse .csv, .txt or .dat; and the signal of a matrix problem .npy, .mat, .csv or .txt.
        A scan itself can be .cxi.
    illuminated : bool
        Write the cropped amplitude and unwrapped phase of `dpty.images` to a .tif or .nc file, and not the whole
        object. A picture always shows those.
    overwrite : bool
        Replace an existing file. A result never replaces measured data.

    Raises
    ------
    InputError
        If the format does not suit the dataset, or the output exists or is not local.
    """
    path = local_file(output, "An export")
    dataset = load(result, Settings())
    schema = SCHEMAS[dataset.attrs["kind"]]
    write = _writer(schema, path, illuminated)
    if str(path.resolve()) in dataset.encoding["files"]:
        raise InputError(f"The output {output} would replace the input. Choose another name.")
    if _holds_data(schema, path):
        raise InputError(f"{path} holds data, which a result never replaces. Choose another output.")
    if illuminated and path.suffix.lower() not in PICTURE_SUFFIXES:
        from dpty.api.objects import images  # loads the ptychography, which other exports do without

        dataset = images(dataset)
    with replacing(path, overwrite) as draft:
        write(dataset, draft)


def export_figure(figure: Figure, output: Location, overwrite: bool) -> None:
    """Write a figure in the format that the output's suffix names."""
    path = local_file(output, "A picture")
    if path.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"{output} is not named like a picture. Choose from {', '.join(PICTURE_SUFFIXES)}.")
    with replacing(path, overwrite) as draft:
        _write_picture(figure, draft, path.suffix.lower())


def _write_picture(figure: Figure, path: Path, suffix: str) -> None:
    figure.savefig(path, format=suffix.removeprefix("."), dpi=PICTURE_DPI)


def local_file(output: Location, subject: str) -> Path:
    """Return the path of a file to write. A URL is refused, since `Path` would take it for a folder named "s3:"."""
    keep_verbatim(output)
    text = os.fspath(output).removeprefix("file://")
    if is_url(text):
        raise InputError(f"{subject} is a local file, and {output} is a URL. Write it to a path, and copy it there.")
    return Path(text).expanduser()


def _holds_data(schema: Schema, path: Path) -> bool:
    """Tell whether the file that an export would replace may hold measurements."""
    suffix = path.suffix.lower()
    if suffix in NETCDF_WRITER:
        return bool(resolve("io.netcdf:holds_data")(path))
    return bool(suffix in schema.writers and schema.holds_data and resolve(schema.holds_data)(path))


def _writer(schema: Schema, path: Path, illuminated: bool) -> Writer:
    suffix = path.suffix.lower()
    writers = dict(schema.writers)
    pictures: tuple[str, ...] = ()
    if isinstance(schema, ResultSchema):
        writers = IMAGE_WRITERS if illuminated else writers | NETCDF_WRITER
        pictures = PICTURE_SUFFIXES
        if suffix in pictures:
            draw = resolve(schema.slide or schema.plot)
            return lambda result, draft: _write_picture(draw(result), draft, suffix)
    if suffix in writers:
        return resolve(writers[suffix])
    cure = f"Choose from {', '.join([*writers, *pictures])}." if writers else "Open its store with xarray instead."
    how = " with --illuminated" if illuminated else ""
    raise InputError(f"A {schema.name} cannot be exported as {path.suffix or path.name!r}{how}. {cure}")

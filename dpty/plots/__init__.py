"""Pictures of datasets. They use no pyplot, so they need no screen and disturb no notebook."""

from __future__ import annotations

import io
from pathlib import Path
from pkgutil import resolve_name

import xarray as xr
from matplotlib.figure import Figure

from dpty.errors import warn
from dpty.store.schema import MATRIX, MATRIX_RESULT, SCAN, SCAN_RESULT, TRACE, TRACE_RESULT, kind_of

DRAWINGS = {
    SCAN: "scans:draw_scan",
    SCAN_RESULT: "scans:draw_scan_result",
    TRACE: "traces:draw_trace",
    TRACE_RESULT: "traces:draw_trace_result",
    MATRIX: "matrices:draw_measurements",
    MATRIX_RESULT: "matrices:draw_matrix_result",
}
SKETCHES = {
    SCAN_RESULT: "scans:sketch_object",
    TRACE_RESULT: "traces:sketch_pulse",
    MATRIX_RESULT: "matrices:sketch_signal",
}
_SIGNATURE = "dpty picture"


def plot(dataset: xr.Dataset) -> Figure:
    """A Matplotlib figure of a scan, a trace, a matrix problem or a result."""
    return resolve_name(f"dpty.plots.{DRAWINGS[kind_of(dataset)]}")(dataset)


def illustrations(result: xr.Dataset) -> list[tuple[bytes, str]]:
    """PNG pictures for a report, with their captions."""
    return [(png(plot(result)), "")]


def thumbnail(result: xr.Dataset) -> bytes:
    """A square PNG with no labels: the object's phase, the pulse, or the signal."""
    figure = Figure(figsize=(1.92, 1.92), dpi=100)
    axes = figure.add_axes((0, 0, 1, 1))
    resolve_name(f"dpty.plots.{SKETCHES[kind_of(result)]}")(axes, result)
    axes.set_axis_off()
    return png(figure)


def png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", metadata={"Software": _SIGNATURE}, pil_kwargs={"compress_level": 2})
    return picture.getvalue()


def save_picture(dataset: xr.Dataset, path: Path, overwrite: bool) -> Path | None:
    """Draw a PNG. The result is safe by now, so a failure is only a warning."""
    try:
        if path.exists() and not overwrite and _SIGNATURE.encode() not in path.read_bytes()[:512]:
            warn(f"No picture was drawn, because {path} exists and is not dpty's.")
            return None
        path.write_bytes(png(plot(dataset)))
    except OSError as error:
        warn(f"No picture was drawn: {error}.")
        return None
    return path

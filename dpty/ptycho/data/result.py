"""From a run's image to a result dataset."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dpty.engine.runners import Runner
from dpty.errors import Notice, Repair, warn
from dpty.io.images import Box, LazyImage, WriteBox
from dpty.io.schema import AXES, SCAN_RESULT, make_dataset
from dpty.io.zarr_io import BLOCK
from dpty.ptycho.backends.support import option_name
from dpty.ptycho.choices import FILES_PROBE, TWIN
from dpty.ptycho.data import scans
from dpty.ptycho.diagnostics.illuminated import Illuminated
from dpty.ptycho.diagnostics.resolution import ring_variables
from dpty.ptycho.image import Image
from dpty.ptycho.initialise.orientation import Orientation
from dpty.ptycho.model.positions import affine_fit
from dpty.ptycho.model.probes import centre_and_radius
from dpty.ptycho.run import ScanRun

RATIO = {"units": "1"}


def result_dataset(source: xr.Dataset, run: ScanRun, image: Image) -> xr.Dataset:
    """Return the image that `run` made of the scan `source`, with all that is needed to reproduce the frames."""
    geometry, tiled = run.scan.geometry, run.tiled
    length = {"units": "pixel" if scans.object_pixel(source) is None else "m"}
    refined = tiled.setup.fitting.positions or run.start.refined
    stated_pixels = image.orientation.applied(run.scan.position, geometry.pixel)
    # What takes a window's corner in the object to its position. Refined positions keep the mean of the stated ones.
    if refined:
        origin = (stated_pixels - image.corner)[image.used].mean(0)
    else:
        origin = stated_pixels.min(0) - image.corner.min(0)
    position = (origin + image.corner) * geometry.pixel

    mode_power = (np.abs(image.shared.probe) ** 2).sum((1, 2), dtype=float)
    lazy_object = LazyImage(image.object, image.object.write_boxes)
    lazy_mask = LazyImage(image.illuminated, partial(_write_lit_boxes, image.illuminated, tiled.engine.runner))
    variables = {
        "object": (("slice", "y", "x")[-image.object.ndim :], lazy_object.as_dask(BLOCK), RATIO),
        "illuminated": (("y", "x"), lazy_mask.as_dask(BLOCK)),
        "probe": (("mode", "probe_y", "probe_x"), image.shared.probe, {"units": "count^0.5"}),
        "mode_power": ("mode", mode_power / mode_power.sum(), RATIO),
        "position": (("frame", "axis"), position, length),
        "residual": ("epoch", image.residuals, RATIO),
        "mask": (("ky", "kx"), tiled.detector.mask),
        "used": ("frame", image.used),
        **{name: source[name].variable for name in scans.LENGTHS if name in source},
        "pixel_size": ("axis", geometry.pixel, length),
        **{name: ((), value, length) for name, value in geometry.derived_lengths().items()},
        **_optional_variables(source, image, length),
    }
    attrs: dict[str, object] = {
        "propagation": geometry.name,
        "tiles": len(tiled.tiles),
        "backend": option_name(run.backend),
    }
    attrs |= run.findings
    if tiled.setup.constraints.smoothness:
        attrs["smoothness"] = tiled.setup.constraints.smoothness._asdict()
    if image.choices:
        attrs["choices"] = [choice._asdict() for choice in image.choices]
    if image.inspection is not None:
        attrs["evidence"] = image.inspection.record()
    _announce(run, image)
    # With these two, a later run can convert the result to other frames.
    attrs["windows"] = source.attrs.get("windows", [])
    attrs["fitted_background"] = image.shared.background is not None
    if refined:
        stated = stated_pixels * geometry.pixel
        variables["stated_position"] = (("frame", "axis"), stated, length)
        attrs["position_fit"] = affine_fit(stated[image.used], position[image.used])
    attrs |= _alignment(run, image.orientation)
    return make_dataset(SCAN_RESULT, variables, _coordinates(run, image, origin, length), **attrs)


def _write_lit_boxes(illuminated: Illuminated, runner: Runner, boxes: list[Box], write: WriteBox) -> None:
    """Have the workers work out each box of the mask, and write it."""
    runner.map("illuminated", partial(_write_lit_box, write), [(box, illuminated.deferred(box)) for box in boxes])


def _write_lit_box(write: WriteBox, item: tuple[Box, Callable[[], np.ndarray]]) -> None:
    box, work_out = item
    write(box, work_out())


def _coordinates(run: ScanRun, image: Image, origin: np.ndarray, length: dict[str, str]) -> dict[str, Any]:
    """Return the coordinates, in which a frame's position is that of the middle of its window."""
    geometry = run.scan.geometry
    coords: dict[str, Any] = {"axis": AXES, "epoch": np.arange(1, len(image.residuals) + 1)}
    for axis, name in enumerate(AXES):
        pixel = geometry.pixel[axis]
        middle = geometry.shape[axis] // 2
        first = (origin[axis] - middle) * pixel
        coords[name] = (name, first + pixel * np.arange(image.object.shape[axis - 2]), length)
        coords[f"probe_{name}"] = (f"probe_{name}", pixel * (np.arange(geometry.shape[axis]) - middle), length)
    depths = run.plan.model.interaction.depths()
    if depths is not None:
        coords["slice"] = ("slice", depths, length)
    return coords


def _optional_variables(source: xr.Dataset, image: Image, length: dict[str, str]) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    backgrounds = [np.asarray(one) for one in (source.get("dark"), image.shared.background) if one is not None]
    if backgrounds:
        variables["background"] = (("ky", "kx"), sum(backgrounds), {"units": "count"})
    if image.per_frame.flux is not None:
        variables["flux"] = ("frame", image.per_frame.flux, RATIO)
    if image.per_frame.variation_weight is not None:
        variation = image.shared.probe_variation
        variables["probe_variation"] = (("component", "probe_y", "probe_x"), variation, {"units": "count^0.5"})
        variables["variation_weight"] = (("frame", "component"), image.per_frame.variation_weight, RATIO)
    if image.rings is not None:
        variables |= ring_variables(image.rings, length["units"])
    if image.inspection is not None:
        example = image.inspection.example
        counts = {"units": "count", "frame": example.number}
        variables["measured_frame"] = (("ky", "kx"), example.measured, counts)
        variables["modelled_frame"] = (("ky", "kx"), example.modelled, counts)
    return variables


def _announce(run: ScanRun, image: Image) -> None:
    """Warn of each thing that the file said and the run did not follow."""
    orientation = image.orientation
    if orientation != Orientation() and run.plan.init.orientation is None:
        message = (
            f"The positions did not match the detector's axes, so dpty {orientation}. --orientation 0 keeps the file's."
        )
        warn(Repair("orientation-changed", message))
    for choice in image.choices:
        if choice.term == FILES_PROBE and not choice.used:
            message = f"The file's own probe was passed over. {choice.reason} To start from it, give it as --probe."
            warn(Notice("file-probe-passed-over", message))
        if choice.term == TWIN and choice.used and orientation != Orientation():
            message = f"The image was turned into its twin, which fits the frames equally well. {choice.reason}"
            warn(Notice("twin-chosen", message))


def _alignment(run: ScanRun, orientation: Orientation) -> dict[str, object]:
    """Return the attributes that say how scan and beam lay on the detector."""
    attrs: dict[str, object] = {"orientation": int(orientation.code), "turn": float(orientation.angle)}
    geometry = run.scan.geometry
    if geometry.measures_angles:
        centre = centre_and_radius(run.survey.mean_frame)[0] + np.array(geometry.shape) // 2
        attrs["beam_centre"] = centre.round(2).tolist()
    return attrs

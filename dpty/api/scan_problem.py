"""Between a scan dataset and the ptychography solvers."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from dpty.api.problem import Problem
from dpty.api.scan_facts import result_facts, scan_facts
from dpty.api.scan_geometry import apply_geometry, pixel_positions
from dpty.engine.runners import Runner
from dpty.engine.solver import Status
from dpty.errors import InputError
from dpty.formats.containers import array_from
from dpty.kernels.interface import Optics
from dpty.ptycho.checks import check_positions
from dpty.ptycho.data import Scan
from dpty.ptycho.model import fresnel_transfer
from dpty.ptycho.run import ScanRun, Start
from dpty.ptycho.tiles import default_tile_count, split
from dpty.settings import Settings
from dpty.settings.common import Flow, Splitting
from dpty.settings.scans import ScanGeometry, ScanSolving
from dpty.store import scans
from dpty.store.locations import is_store, resolved
from dpty.store.schema import AXES, SCAN, SCAN_RESULT, make_dataset
from dpty.store.stack import stack_of
from dpty.store.zarr_io import BLOCK, read_store


class ScanProblem(Problem):
    reading, solving = (ScanGeometry,), (ScanSolving, Splitting, Flow)
    has_gpu_path = True

    def __init__(self, dataset: xr.Dataset, settings: Settings) -> None:
        super().__init__(
            dataset, settings if settings.stages else settings.model_copy(update={"method": settings.method or "rpie"})
        )
        self.scan = as_scan(dataset)
        if (settings.tiles or 1) > len(self.scan.position):
            raise InputError(
                f"{settings.tiles} tiles are more than the {len(self.scan.position)} frames. Lower --tiles."
            )
        self.run = ScanRun(self.scan, settings, _start(settings))

    def run_on(self, result: xr.Dataset, epochs: int) -> None:
        if self.settings.stages:
            super().run_on(result, epochs)
        start = Start(result.probe.values, result.object.data, tuple(result.residual.values.tolist()))
        self.run = ScanRun(self.scan, self.settings.model_copy(update={"epochs": epochs - len(start.residuals)}), start)

    @staticmethod
    def adjust(dataset: xr.Dataset, settings: Settings) -> xr.Dataset:
        return apply_geometry(dataset, settings)

    @staticmethod
    def entries_per_chunk(dataset: xr.Dataset) -> int:
        """The longest run of frames with which tiles read at most twice what they need."""
        position = as_scan(dataset).position
        groups = split(position, default_tile_count(len(position), dataset.intensity.shape[1:]))
        lengths = (64, 32, 16, 8, 4, 2, 1)
        return next(n for n in lengths if n * sum(len(np.unique(g // n)) for g in groups) <= 2 * len(position))

    @staticmethod
    def describe(dataset: xr.Dataset) -> dict[str, Any]:
        return scan_facts(dataset) if dataset.attrs["kind"] == SCAN else result_facts(dataset)

    def epochs(self, runner: Runner) -> Iterator[tuple[Status, Any]]:
        return self.run.epochs(runner)

    def result(self, status: Status, state: Any) -> xr.Dataset:
        image, source = self.run.image(status, state), self.dataset
        pixel, units = self.scan.pixel, {"units": "pixel" if scans.object_pixel(source) is None else "m"}
        middle = np.array(self.scan.optics.shape) // 2
        first = (self.scan.position.min(0) - middle) * pixel
        coords: dict[str, Any] = {"axis": AXES, "epoch": np.arange(1, len(image.residuals) + 1)}
        for axis, name in enumerate(AXES):
            coords[name] = (name, first[axis] + pixel[axis] * np.arange(image.object.shape[axis]), units)
            offset = np.arange(image.probe.shape[1 + axis]) - middle[axis]
            coords[f"probe_{name}"] = (f"probe_{name}", pixel[axis] * offset, units)
        obj = dask.array.from_array(image.object, BLOCK, name=False, fancy=False, meta=np.empty((0, 0), np.complex64))
        variables = {
            "object": (("y", "x"), obj, {"units": "1"}),
            "probe": (("mode", "probe_y", "probe_x"), image.probe, {"units": "count^0.5"}),
            "position": (("frame", "axis"), first + (image.corner + middle) * pixel, units),
            "residual": ("epoch", image.residuals, {"units": "1"}),
            "mask": (("ky", "kx"), self.run.detector.mask),
            **{name: source[name].variable for name in scans.LENGTHS if name in source},
            "pixel_size": ("axis", pixel, units),
        }
        if self.scan.dark is not None:
            variables["background"] = source.dark.variable
        if scans.is_near_field(source):
            variables["propagation_distance"] = ((), _propagation_distance(source), units)
        propagation = source.attrs.get("propagation", scans.FAR_FIELD)
        return make_dataset(
            SCAN_RESULT, variables, coords, propagation=propagation, tiles=len(self.run.tiles), **self.run.findings
        )


def as_scan(dataset: xr.Dataset) -> Scan:
    position, shape = pixel_positions(dataset), dataset.intensity.shape[1:]
    check_positions(position, shape)
    pixel = scans.object_pixel(dataset)
    pixel = np.ones(2) if pixel is None else pixel
    transfer = None
    if scans.is_near_field(dataset):
        transfer = fresnel_transfer(shape, pixel, float(dataset.wavelength), _propagation_distance(dataset))
    return Scan(
        frames=stack_of(dataset.intensity).deferred,
        position=position,
        mask=dataset.mask.values.astype(bool) if "mask" in dataset else np.ones(shape, bool),
        optics=Optics(shape, transfer),
        pixel=pixel,
        probe=scans.tidy_probe(dataset.probe, shape) if "probe" in dataset else None,
        dark=dataset.dark.values if "dark" in dataset else None,
    )


def _propagation_distance(dataset: xr.Dataset) -> float:
    """Of the plane wave that is equivalent to the cone beam."""
    return float(dataset.distance) / scans.magnification(dataset)


def _start(settings: Settings) -> Start:
    probe, obj = (_opened(given) for given in (settings.probe, settings.object))
    if probe is None and isinstance(obj, xr.Dataset):
        probe = obj
    if obj is not None and probe is None:
        raise InputError("A starting --object needs the --probe that goes with it. Give both, or an earlier result.")
    return Start(
        None if probe is None else scans.tidy_probe(_array(probe, "probe")),
        None if obj is None else _array(obj, "object"),
    )


def _opened(given: Any) -> Any:
    is_path = isinstance(given, str | os.PathLike)
    return read_store(resolved(given)) if is_path and is_store(resolved(given)) else given


def _array(given: Any, name: str) -> Any:
    if not isinstance(given, xr.Dataset):
        return np.asarray(array_from(given, (name,), name))
    if name not in given:
        raise InputError(f"The dataset given as the {name} holds none. Give a scan result, or an array.")
    return given[name].data

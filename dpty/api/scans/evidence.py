"""Figures by which to judge a scan's result, from the result alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from dpty.kernels.interface import Optics
from dpty.ptycho.checks import scan_step
from dpty.ptycho.model import fresnel_transfer, intensities
from dpty.ptycho.noise import yardsticks
from dpty.ptycho.probes import brightness, centre_and_radius

SAMPLED_PIXELS = 2**20


class Evidence(NamedTuple):
    floor: float  # the residual that shot noise would leave
    contrast: float  # the residual that the mean frame would leave, without noise
    overlap: float  # of neighbouring beams, as a share of their width


def scan_evidence(result: xr.Dataset) -> Evidence:
    probe, pixel = result.probe.values, result.pixel_size.values
    used = np.flatnonzero(result.used.values) if "used" in result else np.arange(result.sizes["frame"])
    count = min(len(used), int(np.clip(SAMPLED_PIXELS // probe.size, 8, 48)))
    frames = _model_frames(result, np.random.default_rng(0).choice(used, count, replace=False))
    width = 4 * (centre_and_radius(brightness(probe))[1] * pixel).mean()  # a disc is four rms radii wide
    return Evidence(
        *yardsticks(frames[:, result.mask.values.astype(bool)]),
        float(1 - scan_step(result.position.values[used]) / max(width, pixel.max())),
    )


def _model_frames(result: xr.Dataset, chosen: np.ndarray) -> np.ndarray:
    """Good for statistics: windows lie on whole pixels and wrap around, and a thick sample is taken as thin."""
    probe, pixel, obj = result.probe.values, result.pixel_size.values, result.object.data
    shape, transfer = probe.shape[1:], None
    if "propagation_distance" in result:
        transfer = fresnel_transfer(shape, pixel, float(result.wavelength), float(result.propagation_distance))
    first = [float(result.y[0]), float(result.x[0])]
    corners = np.round((result.position.values[chosen] - first) / pixel).astype(int) - np.array(shape) // 2
    obj = np.asarray(obj) if obj.size <= 16 * SAMPLED_PIXELS else obj
    frames = []
    for corner in corners:
        rows, columns = ((corner[axis] + np.arange(shape[axis])) % obj.shape[axis - 2] for axis in (0, 1))
        window = np.asarray(obj[..., rows, :][..., columns]).reshape(-1, *shape).prod(0)
        frames.append(intensities(window, probe, np.zeros((1, 2)), Optics(shape, transfer))[0])
    return np.array(frames) + np.asarray(result.get("background", 0))

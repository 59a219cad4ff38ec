"""Pictures of scans and their results."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from dpty.plots.parts import complex_colours, panels, phase_style, show_convergence, show_image
from dpty.ptycho.checks import scan_step
from dpty.ptycho.probes import brightness, centre_and_radius

PREVIEW = 1024  # pixels along a side


def draw_scan_result(result: xr.Dataset) -> Figure:
    figure, (left, right, beam, progress) = panels(2, 2)
    obj = lit_object(result)
    amplitude, phase = np.abs(obj.values), np.angle(obj.values)
    low, high = np.nanpercentile(amplitude, [0.5, 99.5])
    show_image(left, obj, amplitude, "Object amplitude", cmap="gray", vmin=low, vmax=high)
    show_image(right, obj, phase, "Object phase (rad)", **phase_style(phase))
    probe = result.probe.values
    share = brightness(probe[:1]).sum() / brightness(probe).sum()
    title = "Probe" if len(probe) == 1 else f"Probe mode 1 of {len(probe)}, {share:.0%} of the power"
    show_image(beam, result.probe, complex_colours(probe[0]), f"{title} (hue: phase)")
    show_convergence(progress, result)
    return figure


def sketch_object(axes: Axes, result: xr.Dataset) -> None:
    phase = np.angle(lit_object(result).values)
    axes.imshow(phase, **phase_style(phase))


def lit_object(result: xr.Dataset) -> xr.DataArray:
    """The object where the beam fell, NaN elsewhere, thinned to a preview if it is large."""
    pixel = result.pixel_size.values
    centre, radius = centre_and_radius(brightness(result.probe.values))
    position = result.position.values + centre * pixel
    reach = max(1.2 * (radius * pixel).mean(), scan_step(position))
    (top, left), (bottom, right) = position.min(0) - reach / 2, position.max(0) + reach / 2
    obj = result.object.sel(y=slice(top, bottom), x=slice(left, right))
    thinning = slice(None, None, -(-max(obj.shape) // PREVIEW))
    obj = obj.isel(y=thinning, x=thinning).compute()
    obj = obj.prod("slice", keep_attrs=True) if "slice" in obj.dims else obj
    places = np.stack(np.meshgrid(obj.y[::4], obj.x[::4], indexing="ij"), -1)
    lit = np.isfinite(KDTree(position).query(places, distance_upper_bound=reach)[0]).repeat(4, 0).repeat(4, 1)
    return obj.where(lit[: obj.sizes["y"], : obj.sizes["x"]])

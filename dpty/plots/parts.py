"""Pieces that several pictures share."""

from __future__ import annotations

from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from dpty.units import with_prefix


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    # Fixed margins: a layout engine would draw everything twice.
    figure = Figure(figsize=(5.2 * columns, 4.4 * rows), dpi=100)
    edges = {"left": 0.14 / columns, "right": 1 - 0.12 / columns, "bottom": 0.12 / rows, "top": 1 - 0.08 / rows}
    return figure, list(
        figure.subplots(rows, columns, squeeze=False, gridspec_kw={**edges, "wspace": 0.33, "hspace": 0.25}).flat
    )


def show_image(axes: Axes, image: xr.DataArray, values: np.ndarray, title: str, **style: Any) -> None:
    """`values` on the grid of `image`, first row at the top, with a scale bar and, for scalars, a colour bar."""
    y, x = (image[dim].values for dim in image.dims[-2:])
    down, across = (np.ptp(axis) / max(len(axis) - 1, 1) / 2 for axis in (y, x))
    shown = axes.imshow(values, extent=(x[0] - across, x[-1] + across, y[-1] + down, y[0] - down), **style)
    axes.set(title=title, xticks=[], yticks=[])
    if values.ndim == 2:
        axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, 0.04, 1)))
    decade = 10 ** np.floor(np.log10(np.ptp(x) / 3))
    length = decade * max(step for step in (1, 2, 5) if step * decade <= np.ptp(x) / 3 * 1.001)
    label = with_prefix(length, image[image.dims[-1]].attrs.get("units", "pixel"))
    axes.add_artist(
        AnchoredSizeBar(axes.transData, length, label, "lower right", pad=0.3, size_vertical=np.ptp(y) / 80)
    )


def phase_style(phase: np.ndarray) -> dict[str, Any]:
    """The cyclic colour map if the phase may wrap; else half of it, stretched for contrast."""
    low, high = np.nanpercentile(phase, [0.5, 99.5])
    if high - low > np.pi:
        return {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi, "interpolation": "nearest"}
    return {
        "cmap": ListedColormap(matplotlib.colormaps["twilight"](np.linspace(0.5, 0, 256))),
        "vmin": low,
        "vmax": high,
    }


def complex_colours(field: np.ndarray) -> np.ndarray:
    """RGB with the phase as hue and the amplitude as brightness."""
    size = np.abs(field) / (np.percentile(np.abs(field), 99.8) + 1e-30)
    return hsv_to_rgb(np.stack([np.angle(field) / (2 * np.pi) % 1, np.full(size.shape, 0.7), np.minimum(size, 1)], -1))


def show_convergence(axes: Axes, result: xr.Dataset) -> None:
    residual = result.residual.values
    axes.semilogy(
        np.arange(1, len(residual) + 1), np.maximum(residual, 1e-17), marker="." if len(residual) < 80 else None
    )
    axes.set(title=f"Residual {residual[-1]:.3g} after {len(residual)} epochs", xlabel="epoch")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    decades = np.ptp(np.log10(axes.get_ylim()))
    axes.yaxis.set_major_locator(MaxNLocator(6) if decades < 1 else LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)

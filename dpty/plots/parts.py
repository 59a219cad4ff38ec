"""Pieces that several of Matplotlib's figures share."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from dpty.plots.encoding import png
from dpty.plots.images import Panel, convergence_title


class NotebookFigure(Figure):
    """Jupyter shows a plain Figure only after pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return png(self)


def panels(rows: int, columns: int, count: int | None = None) -> tuple[Figure, list[Axes]]:
    # Fixed margins: a layout engine would draw everything twice.
    figure = NotebookFigure(figsize=(5.2 * columns, 4.4 * rows), dpi=100)
    edges = {"left": 0.14 / columns, "right": 1 - 0.14 / columns, "bottom": 0.12 / rows, "top": 1 - 0.08 / rows}
    grid = figure.add_gridspec(rows, columns, wspace=0.36, hspace=0.25, **edges)
    return figure, [figure.add_subplot(grid[number]) for number in range(count or rows * columns)]


def bare_square(side: int) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(1, 1), dpi=side)
    return figure, figure.add_axes((0, 0, 1, 1), frameon=False, xticks=[], yticks=[])


def show_panel(axes: Axes, panel: Panel) -> None:
    """With a scale bar and, for scalars, a colour bar."""
    left, right, bottom, top = panel.extent
    palette = None if panel.palette is None else ListedColormap(panel.palette)
    # Averaging a wrapped phase would invent values; averaging its colours does not.
    shown = axes.imshow(panel.values, palette, extent=(left, right, bottom, top), interpolation_stage="rgba")
    axes.set(title=panel.title, xticks=[], yticks=[])
    if palette:
        shown.set_clim(*panel.limits)
        add_colour_bar(axes, shown)
    thickness = (bottom - top) / 80
    axes.add_artist(AnchoredSizeBar(axes.transData, *panel.scale_bar, "lower right", pad=0.3, size_vertical=thickness))


def add_colour_bar(axes: Axes, shown: ScalarMappable) -> None:
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, 0.04, 1)))


def show_convergence(axes: Axes, result: xr.Dataset) -> None:
    residual = result.residual.values
    axes.semilogy(
        np.arange(1, len(residual) + 1), np.maximum(residual, 1e-17), marker="." if len(residual) < 80 else None
    )
    axes.set(title=convergence_title(residual), xlabel="epoch")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    decades = np.ptp(np.log10(axes.get_ylim()))
    axes.yaxis.set_major_locator(MaxNLocator(6) if decades < 1 else LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.3)

"""An image with its colours and scale, described apart from what draws it. Matplotlib is not imported here."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr

from dpty.units import with_prefix

PREVIEW = 1024  # pixels along a side


def _palette(*colours: str) -> np.ndarray:
    anchors = np.array([list(bytes.fromhex(colour)) for colour in colours]) / 255
    return np.stack([np.interp(np.linspace(0, len(colours) - 1, 256), range(len(colours)), c) for c in anchors.T], -1)


_RISING = ("281432", "552f8c", "5f78bb", "98b6cd", "e6e0e4")
GREY, RISING = _palette("000000", "ffffff"), _palette(*_RISING)
CYCLIC = _palette(*_RISING[::-1], "72204f", "b25750", "cfa58c", _RISING[-1])


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    values: np.ndarray  # (y, x) with NaN where there is nothing to show, or (y, x, 3) colours from 0 to 1
    grid: xr.DataArray  # whose last two dimensions give the coordinates
    palette: np.ndarray | None = None  # (256, 3), for values that are no colours
    limits: tuple[float, float] = (0, 1)

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top edge. The first row is at the top."""
        y, x = (self.grid[dim].values for dim in self.grid.dims[-2:])
        down, across = ((np.ptp(axis) or 1) / max(len(axis) - 1, 1) / 2 for axis in (y, x))
        return x[0] - across, x[-1] + across, y[-1] + down, y[0] - down

    @property
    def scale_bar(self) -> tuple[float, str]:
        """Its length, a round third of the width at most, and its label."""
        third = (self.extent[1] - self.extent[0]) / 3
        decade = 10 ** np.floor(np.log10(third))
        length = decade * max(step for step in (1, 2, 5) if step * decade <= third * 1.001)
        return length, with_prefix(length, self.grid[self.grid.dims[-1]].attrs.get("units", "pixel"))

    def pixels(self) -> np.ndarray:
        """(y, x, 3) bytes, white where there is nothing."""
        if self.palette is None:
            return (np.nan_to_num(self.values, nan=1) * 255).astype(np.uint8)
        low, high = self.limits
        index = np.nan_to_num(np.clip((self.values - low) / (high - low), 0, 1) * 255, nan=256).astype(int)
        return (np.vstack([self.palette, [1, 1, 1]]) * 255).astype(np.uint8)[index]


def grey_panel(title: str, values: np.ndarray, grid: xr.DataArray) -> Panel:
    return Panel(title, values, grid, GREY, _limits(values))


def phase_panel(title: str, field: xr.DataArray) -> Panel:
    """In cyclic colours if the phase may wrap; else in half of them, stretched for contrast."""
    phase = np.angle(field.values)
    low, high = _limits(phase)
    if high - low > np.pi:
        return Panel(title, phase, field, CYCLIC, (-np.pi, np.pi))
    return Panel(title, phase, field, RISING, (low, high))


def complex_panel(title: str, field: xr.DataArray) -> Panel:
    """The phase as hue and the amplitude as brightness."""
    size = np.abs(field.values)
    size = np.minimum(size / (np.percentile(size, 99.8) or size.max() or 1), 1)
    sector = (np.angle(field.values)[..., None] * 3 / np.pi + [5, 3, 1]) % 6
    return Panel(title, size[..., None] * (1 - 0.7 * np.clip(np.minimum(sector, 4 - sector), 0, 1)), field)


def convergence_title(residual: np.ndarray) -> str:
    return f"Residual {residual[-1]:.3g} after {len(residual)} epoch" + "s" * (len(residual) > 1)


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Outliers take no contrast away, and rounding errors are not stretched into a picture."""
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [0.5, 99.5]).tolist() if known.size else (0.0, 0.0)
    room = max(0, 1e-3 * (max(abs(low), abs(high)) or 1) - (high - low)) / 2
    return low - room, high + room

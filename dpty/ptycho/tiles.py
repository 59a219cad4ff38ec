"""Cuts a scan into compact tiles, and sums fields over the overlaps of their patches."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Box = tuple[slice, slice]
Message = list[tuple[np.ndarray, ...]]  # for each overlap, a piece of each field

WHOLE_PIXEL = 1e-3  # positions this close to the pixel grid need no shifted probe


class Layout(NamedTuple):
    """Where the windows lie in the object."""

    corner: np.ndarray  # (frame, 2) int64
    shift: np.ndarray | None  # (frame, 2) rest in pixels; None if all positions are whole
    window: tuple[int, int]
    extent: tuple[int, int]  # of the object
    period: tuple[int, int] | None = None  # of an object whose edges wrap around
    margin: int = 0  # pixels around each patch, into which refined positions may move


@dataclass(frozen=True, eq=False)
class Tile:
    """Some frames, and the patch of the object that their windows cover."""

    index: int
    frames: np.ndarray  # increasing frame numbers
    origin: np.ndarray  # (2,) of the patch in the object
    shape: tuple[int, int]
    window: tuple[int, int]
    corner: np.ndarray  # (frame, 2) in the patch
    shift: np.ndarray | None
    sends: dict[int, list[Box]]  # the overlaps in this patch, by the other tile
    receives: dict[int, list[Box]]  # the same, in the order in which the other tile sends them

    @property
    def box(self) -> Box:
        return _box(self.origin, self.origin + self.shape)

    @property
    def exact(self) -> np.ndarray:
        """(frame, 2) corners in the patch, with their fractions."""
        return self.corner + (0.0 if self.shift is None else self.shift)

    def covered(self, offset: np.ndarray | None) -> np.ndarray:
        """(y, x): true where a window lies, once moved by `offset` (frame, 2)."""
        inside = np.zeros(self.shape, bool)
        for top, left in (self.corner if offset is None else np.round(self.exact + offset).astype(int)).tolist():
            inside[top : top + self.window[0], left : left + self.window[1]] = True
        return inside

    def stamped(self, image: np.ndarray, corner: np.ndarray) -> np.ndarray:
        """(y, x): the sum of a window-sized image placed at each `corner` (frame, 2)."""
        total = np.zeros(self.shape, image.dtype)
        for top, left in corner.tolist():
            total[top : top + self.window[0], left : left + self.window[1]] += image
        return total


def lay_out(
    position: np.ndarray, window: tuple[int, int], period: tuple[int, int] | None = None, margin: int = 0
) -> Layout:
    """Windows for positions (frame, 2) in pixels, in an object that starts `margin` before the first of them."""
    exact = position - position.min(0)
    rows, columns = np.round(exact.max(0)).astype(int) + window + 2 * margin
    layout = lay_out_in(exact, window, (int(rows), int(columns)), period, margin)
    # Added after the rounding, so that the margin cannot move a frame to another tile.
    return layout._replace(corner=layout.corner + margin)


def lay_out_in(
    exact: np.ndarray, window: tuple[int, int], extent: tuple[int, int], period: tuple[int, int] | None, margin: int
) -> Layout:
    """Windows whose corners (frame, 2) in an object are given."""
    corner = np.round(exact).astype(np.int64)
    shift = exact - corner
    return Layout(corner, shift if np.abs(shift).max() > WHOLE_PIXEL else None, window, extent, period, margin)


def default_tile_count(frames: int, window: tuple[int, int]) -> int:
    """A power of two, so that work divides evenly, with tiles that outweigh their halos and can be streamed."""
    count, fewest = 1, np.clip(2**24 // (window[0] * window[1]), 64, 500)
    while frames / (2 * count) >= min(250 if count < 4 else 500, fewest):
        count *= 2
    return count


def split(points: np.ndarray, count: int) -> list[np.ndarray]:
    """Indices of `count` compact groups of equal size. Groups that are near in the list are near in space."""

    def halve(members: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts == 1:
            return [np.sort(members)]
        along = np.ptp(points[members], axis=0).argmax()
        members = members[np.argsort(points[members, along], kind="stable")]
        cut = len(members) * (parts // 2) // parts
        return halve(members[:cut], parts // 2) + halve(members[cut:], parts - parts // 2)

    return halve(np.arange(len(points)), count)


def make_tiles(layout: Layout, count: int) -> list[Tile]:
    groups = split(layout.corner, count)
    low = np.array([layout.corner[group].min(0) for group in groups])
    high = np.array([layout.corner[group].max(0) for group in groups]) + layout.window
    low, high = np.maximum(low - layout.margin, 0), np.minimum(high + layout.margin, layout.extent)
    tiles = []
    for index, group in enumerate(groups):
        sends: dict[int, list[Box]] = {}
        for offset in _images(layout):
            first, last = np.maximum(low[index], low + offset), np.minimum(high[index], high + offset)
            for other in np.flatnonzero((first < last).all(1)).tolist():
                if other != index or any(offset):
                    sends.setdefault(other, []).append(_box(first[other] - low[index], last[other] - low[index]))
        # The other tile sees each overlap at the opposite offset, and the offsets are listed symmetrically.
        receives = {other: boxes[::-1] for other, boxes in sends.items()}
        rows, columns = (high[index] - low[index]).tolist()
        shift = None if layout.shift is None else layout.shift[group]
        corner = layout.corner[group] - low[index]
        tiles.append(Tile(index, group, low[index], (rows, columns), layout.window, corner, shift, sends, receives))
    return tiles


def halos(tile: Tile, *fields: np.ndarray) -> dict[int, Message]:
    """The parts of patch-shaped fields that each neighbour needs."""
    return {
        other: [tuple(field[(..., *box)] for field in fields) for box in boxes] for other, boxes in tile.sends.items()
    }


def summed(tile: Tile, inbox: dict[int, Message], *fields: np.ndarray) -> list[np.ndarray]:
    """Each field plus the neighbours' parts of it. All tiles add in one order, so they agree to the last bit."""
    if not inbox:
        return list(fields)
    totals = [np.zeros_like(field) for field in fields]
    for other in sorted({tile.index, *inbox}):
        parts = list(zip(tile.receives.get(other, []), inbox.get(other, []), strict=True))
        for box, pieces in parts + [((slice(None), slice(None)), fields)] * (other == tile.index):
            for total, piece in zip(totals, pieces, strict=True):
                total[(..., *box)] += piece
    return totals


def _images(layout: Layout) -> list[tuple[int, ...]]:
    """Offsets at which the object repeats itself."""
    if layout.period is None:
        return [(0, 0)]
    reaches = (extent // period * period for extent, period in zip(layout.extent, layout.period, strict=True))
    return list(itertools.product(*(range(-r, r + 1, p) for r, p in zip(reaches, layout.period, strict=True))))


def _box(first: np.ndarray, last: np.ndarray) -> Box:
    return slice(int(first[0]), int(last[0])), slice(int(first[1]), int(last[1]))

"""The start that the user gives."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dpty.maths.projections import Array
from dpty.ptycho.initialise.interface import Choice
from dpty.ptycho.initialise.orientation import Orientation
from dpty.ptycho.model.parameters import FrameParameters, TileParameters
from dpty.ptycho.model.prior import Smoothness
from dpty.ptycho.solvers.base import TileState
from dpty.ptycho.tiles import Layout, Tile, lay_out, lay_out_in


class Start(NamedTuple):
    """What the user brings. Intensities are in the unit of the frames."""

    probe: np.ndarray | None = None  # (mode, y, x), perhaps smaller than the frames
    object: Array | None = None  # (y, x) or (slice, y, x), perhaps lazy; it goes with the probe as they are
    # The rest comes from an earlier result.
    corner: np.ndarray | None = None  # (frame, 2) of the windows in `object`
    flux: np.ndarray | None = None  # (frame,)
    background: np.ndarray | None = None  # (ky, kx), without the dark frame
    probe_variation: np.ndarray | None = None  # (component, y, x)
    variation_weight: np.ndarray | None = None  # (frame, component)
    orientation: Orientation | None = None
    choices: tuple[Choice, ...] = ()  # that its run made
    smoothness: Smoothness | None = None  # its prior
    refined: bool = False  # its positions were refined
    residuals: tuple[float, ...] = ()  # of its epochs, if this run continues it
    converged: bool = False  # this run continues it, and it had converged

    @property
    def per_frame(self) -> FrameParameters:
        """The parameters of the frames, for the whole scan. Refined positions are in `corner`, and need no offset."""
        return FrameParameters(flux=self.flux, variation_weight=self.variation_weight)

    def layout(
        self, position: np.ndarray, window: tuple[int, int], period: tuple[int, int] | None, margin: int
    ) -> Layout:
        """Return where the windows lie: in the given object, or in a new one that just holds them."""
        if self.object is None:
            return lay_out(position, window, period, margin)
        corner = position - position.min(0) if self.corner is None else self.corner
        return lay_out_in(corner, window, self.object.shape[-2:], period, margin)

    def tile_maker(self, tile: Tile, scale: float) -> Callable[[], TileState]:
        """Return a function that reads the tile's part of the object, times `scale`, wherever it is called."""
        assert self.object is not None
        return partial(_read_tile, self.object[(..., *tile.box)], scale, self.per_frame.of_frames(tile.frames))


def _read_tile(patch: Array, scale: float, per_frame: FrameParameters) -> TileState:
    if hasattr(patch, "compute"):
        patch = patch.compute(scheduler="synchronous")
    return TileState(TileParameters(np.asarray(patch, np.complex64) * np.float32(scale), per_frame))

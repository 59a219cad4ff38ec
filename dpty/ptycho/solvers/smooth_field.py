"""Smooth fields over the whole object, held on a coarse grid, with a filter that speeds up their lowest frequencies.

A change of low spatial frequency k hardly shows in any one frame. The loss curves less along it than along fine
detail, by a factor T / (1 + T) that vanishes with k, so plain gradient steps leave it behind. Steps of a smooth field
are filtered by 1 / T, which lets all frequencies converge together. This is a two-level preconditioner.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from dpty.ptycho.solvers.nodes import Block, least_spacing

NODES_PER_PERIOD = 4  # of the frequency at which T is 1. Finer detail needs no help
MIN_SPACING = 2.0  # pixels; a finer grid would be a second object
# One process filters the whole grid in every epoch, and five arrays on it go to every worker: 740 kB with this many
# nodes. With fewer, a large scan would leave more of the middle frequencies to the slow steps of single pixels.
MOST_NODES = 192**2
GRID_AXES = (-2, -1)


class Pace(NamedTuple):
    """How long the steps of a smooth field are."""

    strength: float  # the factor on the filter. If a step overshoots, that shortens the steps of all other unknowns
    dim: float  # of the largest curvature. Nodes with less move less, so that the unlit rim stays calm


@dataclass(frozen=True, eq=False)
class SmoothField:
    """A grid whose node (0, 0) lies on the object's first pixel, with the filter for fields on it."""

    spacing: float  # in object pixels
    response: np.ndarray  # (row, column) the root of the filter, in the order of the cosine transform
    dim: float  # see `Pace`
    scale: np.ndarray | None = None  # (1, row, column) one over the root of each node's curvature, once that is known
    # All nodes get the scale of a typical one. Each node's own would print the sample's pattern on a long, smooth step,
    # and the loss curves so strongly along that pattern that the step would be cut short.
    scales_evenly: bool = False

    @classmethod
    def over(
        cls, extent: tuple[int, int], period: float, transfer: Callable[[np.ndarray], np.ndarray], pace: Pace
    ) -> SmoothField:
        """Return the grid for an object of `extent` pixels. `transfer` gives T from k^2, and is 1 near `period`."""
        spacing = max(period / NODES_PER_PERIOD, MIN_SPACING, least_spacing(extent, MOST_NODES))
        rows, columns = (int(size / spacing) + 2 for size in extent)
        ky = np.arange(rows)[:, None] / (2 * rows * spacing)
        kx = np.arange(columns) / (2 * columns * spacing)
        weakness = transfer(np.maximum(ky**2 + kx**2, min(ky[1, 0], kx[1]) ** 2))
        # The second factor fades the filter out where the unknowns of single pixels and frames take over.
        response = np.sqrt(pace.strength / weakness / (1 + weakness))
        return cls(float(spacing), response.astype(np.float32), pace.dim)

    def with_curvature(self, total: Block) -> SmoothField:
        """Return the grid with its scale, given the tiles' total of the curvature along fine detail."""
        curvature = self._on_grid(total)
        dim = self.dim * curvature.max()
        if self.scales_evenly:
            curvature = np.full_like(curvature, np.average(curvature, weights=curvature))
        return replace(self, scale=1 / np.sqrt(curvature + dim))

    def restricted(self, images: list[np.ndarray], origin: np.ndarray) -> Block:
        """Return the components (y, x) of a patch at `origin`, summed onto the nodes: the adjoint of `on_pixels`."""
        top, rows = _restriction(int(origin[0]), images[0].shape[0], self.spacing)
        left, columns = _restriction(int(origin[1]), images[0].shape[1], self.spacing)
        return Block((top, left), np.array([(columns @ (rows @ image).T).T for image in images]))

    def on_pixels(self, values: np.ndarray, origin: np.ndarray, shape: tuple[int, int]) -> list[np.ndarray]:
        """Return each component of a field on the grid, interpolated on the pixels of the patch at `origin`."""
        top, rows = _interpolation(int(origin[0]), shape[0], self.spacing)
        left, columns = _interpolation(int(origin[1]), shape[1], self.spacing)
        block = values[:, top : top + rows.shape[1], left : left + columns.shape[1]]
        return [rows @ (columns @ component.T).T for component in block]

    def downhill(self, total: Block) -> np.ndarray:
        """Return the downhill vector, given the tiles' total of the field's correction."""
        return self.response * fft.dctn(self.scale * self._on_grid(total), axes=GRID_AXES, norm="ortho")

    def values(self, step: np.ndarray) -> np.ndarray:
        """Return the field (component, row, column) that a `step` stands for."""
        return self.scale * fft.idctn(self.response * step, axes=GRID_AXES, norm="ortho")

    def _on_grid(self, total: Block) -> np.ndarray:
        return total.on_grid(self.response.shape).astype(np.float32, copy=False)


@lru_cache(maxsize=256)
def _interpolation(first_pixel: int, pixels: int, spacing: float) -> tuple[int, sparse.csr_array]:
    """Return the first node that a run of pixels touches, and the matrix (pixel, node) that interpolates linearly."""
    below, rest = np.divmod((first_pixel + np.arange(pixels)) / spacing, 1)
    first_node = int(below[0])
    nodes = (below[:, None] - first_node + [0, 1]).astype(int)
    weights = np.column_stack([1 - rest, rest]).astype(np.float32)
    return first_node, sparse.csr_array((weights.ravel(), nodes.ravel(), 2 * np.arange(pixels + 1)))


@lru_cache(maxsize=256)
def _restriction(first_pixel: int, pixels: int, spacing: float) -> tuple[int, sparse.csc_array]:
    """Return the same with the matrix transposed, which takes SciPy longer than a small product does."""
    first_node, matrix = _interpolation(first_pixel, pixels, spacing)
    return first_node, matrix.T

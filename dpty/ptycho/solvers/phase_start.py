"""Starts the object's phase from the frames' centres of mass.

From a flat start, an object with several radians of phase grows vortices that no solver undoes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpty.engine.solver import Solver, Stepped
from dpty.kernels.interface import PieSteps
from dpty.ptycho import coarse, probes
from dpty.ptycho.data import TileData
from dpty.ptycho.solvers.base import Patch, Shared, first_patch

BLUR = 1.0  # in probe radii


@dataclass(frozen=True, eq=False)
class Phased(Shared):
    phase: np.ndarray


class Tilts(NamedTuple):
    rows: list[np.ndarray]
    measured: float  # counts
    modelled: float


@dataclass(frozen=True)
class PhaseStart(Solver):
    grid: coarse.Grid
    slices: int = 1
    name = "phase-start"

    def step(self, data: TileData, local: None, shared: Shared) -> Stepped:
        # Every window of a flat object gives the same frame, so whole-pixel positions will do.
        every, frames = np.flatnonzero(data.power), data.frames.unshifted()
        fit = data.kernel.sweep(
            frames, first_patch(data, None, self.slices).object, shared.probe, every, PieSteps(0, 0, 1)
        ).fit
        return Stepped(
            None, Tilts([coarse.tilts(data.centres[every], fit)], fit.measured[:, 0].sum(), fit.modelled[:, 0].sum())
        )

    def update(self, shared: Shared, total: Tilts) -> Phased:
        rows = np.concatenate(total.rows)
        # A probe from an earlier trial has a tilt and a scale that only that trial's object made up for.
        scale = np.float32(np.sqrt(total.measured / (total.modelled + 1e-30)))
        probe = probes.tilted(shared.probe, coarse.common_tilt(rows)) * scale
        return Phased(shared.status.advanced(done=True), probe, coarse.phase_error(self.grid, rows, BLUR)[0])

    def absorb(self, data: TileData, local: None, inbox: dict, shared: Phased) -> Patch:
        factor = coarse.phase_factor(self.grid, shared.phase / self.slices, data.tile.origin, data.tile.shape)
        return Patch(first_patch(data, None, self.slices).object * factor)

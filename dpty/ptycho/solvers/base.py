"""What every scan solver is told, keeps, and hands to the next."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from dpty.engine.solver import Solver, Status
from dpty.ptycho.coarse import Grid
from dpty.ptycho.data import TileData
from dpty.settings import Settings

EXACT = 2e-6  # a residual that float32 can hardly improve on


@dataclass(frozen=True, eq=False)
class Shared:
    status: Status
    probe: np.ndarray  # (mode, y, x)


@dataclass(frozen=True, eq=False)
class Patch:
    object: np.ndarray  # (y, x); equal in all tiles that cover a pixel


@dataclass(frozen=True, eq=False)
class Stage:
    """What a method's solver is made from."""

    settings: Settings
    epochs: int | None
    grid: Grid | None  # None in the near field


@dataclass(frozen=True, eq=False, kw_only=True)
class ScanSolver(Solver):
    epochs: int | None = None  # None runs until converged
    seed: int = 0
    grid: Grid | None = None  # None goes without the coarse phase correction
    flat: bool = True  # the object is still the flat start

    @abstractmethod
    def start(self, probe: np.ndarray) -> Shared: ...


def first_object(data: TileData, local: Patch | None) -> np.ndarray:
    return np.ones(data.tile.shape, np.complex64) if local is None else local.object


def relative_residual(misfit: float, power: float) -> float:
    return float(np.sqrt(misfit / power))

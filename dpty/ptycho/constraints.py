"""What is known of object and probe beforehand. Solvers apply it after every round."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpty.ptycho.tiles import Tile


@dataclass(frozen=True, eq=False)
class Constraints:
    fixed_probe: bool = False
    support: np.ndarray | None = None  # (y, x): the probe is zero where this is false
    flat_probe: bool = False  # the probe's amplitude is the same all over its support
    unknown: np.ndarray | None = None  # (2, 2) first and past-the-last pixel; outside them the object is 1

    def on_probe(self, probe: np.ndarray) -> np.ndarray:
        if self.fixed_probe:
            return probe
        inside = np.ones(probe.shape[1:], bool) if self.support is None else self.support
        if self.flat_probe:
            size = np.sqrt((np.abs(probe) ** 2).sum(0))
            probe = probe * (size[inside].mean() / (size + np.float32(1e-20)))
        return probe * inside

    def on_object(self, obj: np.ndarray, tile: Tile) -> np.ndarray:
        if self.unknown is not None:
            (top, left), (bottom, right) = np.maximum(self.unknown - tile.origin, 0)
            framed = np.ones_like(obj)
            framed[top:bottom, left:right] = obj[top:bottom, left:right]
            obj = framed
        return obj

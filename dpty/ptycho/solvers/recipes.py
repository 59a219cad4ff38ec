"""The steps and the stopping rules of the sequential solvers."""

from __future__ import annotations

from typing import NamedTuple

from dpty.ptycho.solvers.base import MOST_EPOCHS


class Recipe(NamedTuple):
    object_step: float = 0.8
    alpha: float = 0.25
    bold_epochs: int = 7  # in which alpha grows to its value: a small one is quick, and a large one quiet
    probe_step: float = 0.7  # for each frame, at most
    # For each sweep. A probe that is freer takes up its tile's phase slope, and the tiles drift apart.
    probe_budget: float = 3.0
    momentum: float = 0.6
    cooling_epochs: int = 7
    tolerance: float = 0.025
    enough: float = 0.0  # a residual this far below the first one ends the run, even if it still falls
    least_epochs: int = 0
    most_epochs: int = MOST_EPOCHS
    decay: float | None = None

    def calmed(self, boldness: float) -> Recipe:
        """With smaller steps, for noisy frames. Every frame moves the probe, so it needs the smallest."""
        return self._replace(
            object_step=self.object_step * boldness,
            bold_epochs=self.bold_epochs * (boldness == 1),
            probe_step=self.probe_step * boldness**2,
            probe_budget=self.probe_budget * boldness**2,
        )


# With no coarse correction, low frequencies take many epochs, and the residual hardly shows them.
NEAR_FIELD = Recipe(momentum=0.85, least_epochs=80)
THICK = Recipe(momentum=0.8, tolerance=0.01, probe_budget=6.0)  # slices part slowly
EPIE = Recipe(1.0, 1.0, 0, 1.0, probe_budget=10.0, momentum=0.0, cooling_epochs=0, tolerance=0.01)

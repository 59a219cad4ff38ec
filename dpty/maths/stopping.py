"""When a run has converged."""

from __future__ import annotations

from collections.abc import Sequence


def stagnant(history: Sequence[float], tolerance: float, window: int = 3) -> bool:
    """True if the latest values, a quarter of all and at least `window`, gained less than `tolerance`."""
    recent = max(window, len(history) // 4)
    return len(history) > recent + 1 and min(history[-recent:]) >= (1 - tolerance) * min(history[:-recent])

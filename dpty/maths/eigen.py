"""The top eigenpair of an operator that is known by its products."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal


def top_eigenpair(
    apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, tolerance: float = 1e-3, steps: int = 60
) -> tuple[float, np.ndarray]:
    """The largest eigenvalue of a Hermitian map and its unit vector, by Lanczos steps from `start` (n,)."""
    basis, diagonal, off_diagonal = [start / np.linalg.norm(start)], list[float](), list[float]()
    while True:
        image = apply(basis[-1])
        diagonal.append(float(np.vdot(basis[-1], image).real))
        for vector in reversed(basis):
            image = image - np.vdot(vector, image) * vector
        values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal))
        rest, top = float(np.linalg.norm(image)), vectors[:, -1]
        if rest * abs(top[-1]) <= tolerance * abs(values[-1]) or len(basis) >= min(steps, len(start)):
            return float(values[-1]), np.copysign(1, top[0]) * top @ np.array(basis)
        off_diagonal.append(rest)
        basis.append(image / rest)

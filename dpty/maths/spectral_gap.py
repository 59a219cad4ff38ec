"""The rho at which Douglas-Rachford splitting converges fastest near a solution."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal


def top_ritz_value(diagonal: list[float], off_diagonal: list[float]) -> float:
    """The largest eigenvalue of the tridiagonal matrix that Lanczos steps have built."""
    return float(eigvalsh_tridiagonal(np.array(diagonal), np.array(off_diagonal[: len(diagonal) - 1]))[-1])


def has_settled(values: Sequence[float]) -> bool:
    """Whether the top Ritz values, one for each step, have stopped closing the gap to 1."""
    return len(values) > 10 and values[-1] - values[-11] < 1e-4 * abs(1 - values[-1])


def second_singular_value(
    apply: Callable[[np.ndarray], np.ndarray], solution: np.ndarray, rng: np.random.Generator, steps: int = 300
) -> float:
    """lambda_2, by Lanczos on `apply`: h -> A^H(w Re(conj(w) A h)), for an isometry A and w = sgn(A solution)."""
    unit = solution / np.linalg.norm(solution)

    def deflated(vector: np.ndarray) -> np.ndarray:
        return vector - unit * np.vdot(unit, vector).real

    current = deflated(rng.normal(size=unit.shape) + 1j * np.iscomplexobj(unit) * rng.normal(size=unit.shape))
    current, previous = current / np.linalg.norm(current), np.zeros_like(current)
    diagonal, off_diagonal, values = list[float](), list[float](), list[float]()
    for _ in range(steps):
        image = deflated(apply(current))
        diagonal.append(float(np.vdot(current, image).real))
        image = image - diagonal[-1] * current - (off_diagonal[-1] * previous if off_diagonal else 0)
        off_diagonal.append(float(np.linalg.norm(image)))
        values.append(top_ritz_value(diagonal, off_diagonal))
        if off_diagonal[-1] < 1e-6 or has_settled(values):
            break
        current, previous = image / off_diagonal[-1], current
    return math.sqrt(min(max(values[-1], 0.0), 1.0))


def optimal_rho(second: float, poisson: bool = False) -> float:
    """From lambda_2. The Poisson loss at 4 rho has the Jacobian of the Gaussian loss at rho."""
    return (4 if poisson else 1) * 2 * second * math.sqrt(1 - second**2)


def local_rate(second: float, rho: float) -> float:
    """The error's factor for each Gaussian step near a solution."""
    best = optimal_rho(second)
    if rho <= best:
        return second / math.sqrt(1 + rho)
    return (rho + 2 * second**2 + math.sqrt(rho**2 - best**2)) / (2 * (1 + rho))

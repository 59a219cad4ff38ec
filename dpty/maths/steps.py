"""Step sizes and draws of amplitude flow. A block's `norm` is the square of its spectral norm."""

from __future__ import annotations

from typing import Any

import numpy as np

from dpty.errors import InputError


def block_probabilities(given: Any, norms: np.ndarray) -> np.ndarray:
    """(block,) summing to 1, from "norm" (or None), "uniform", or a positive number for each block."""
    if given is None or isinstance(given, str):
        if given not in (None, "norm", "uniform"):
            raise InputError(f"The probabilities must be norm, uniform, or a number for each block, not {given!r}.")
        weights = np.ones(len(norms)) if given == "uniform" else np.maximum(norms, 1e-12 * norms.max())
    else:
        weights = np.asarray(given)
        if (
            weights.shape != norms.shape
            or weights.dtype.kind not in "uif"
            or not np.all((weights > 0) & (weights < np.inf))
        ):
            raise InputError(f"The probabilities must be {len(norms)} positive numbers, one for each block.")
    return weights / weights.sum(dtype=float)


def draw_weights(rng: np.random.Generator, probabilities: np.ndarray, draws: int) -> np.ndarray:
    """(block,) weights of the blocks' gradients after draws with replacement. Their expectation is 1."""
    return rng.multinomial(draws, probabilities) / (draws * probabilities)


def stochastic_step(operator_norm: float, worst_block: float, draws: int) -> float:
    """The constant step 1 / (al + be ||A||^2). `worst_block` is the largest norm over probability of any block."""
    return 1 / (worst_block / draws + (1 - 1 / draws) * operator_norm)


def decayed(step: float, number: int, decay: float | None) -> float:
    """Step `number`, counted from 0."""
    return step if decay is None else step / (1 + number) ** (0.5 + decay)

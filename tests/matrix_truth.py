"""Random matrix problems, and the papers' formulas in plain NumPy."""

from typing import NamedTuple

import numpy as np

import dpty


class Case(NamedTuple):
    A: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def solve(self, **settings):
        place = {} if "client" in settings else {"threads": 1}
        return dpty.reconstruct(dpty.measurements_from_arrays(self.A, self.y), **place, **settings)

    def signal(self, **settings):
        return self.solve(**settings).signal.values

    def error(self, estimate):
        estimate = estimate.signal.values if hasattr(estimate, "signal") else estimate
        phase = np.exp(1j * np.angle(np.vdot(estimate, self.x)))
        return np.linalg.norm(self.x - phase * estimate) / np.linalg.norm(self.x)

    def residual(self, z):
        return np.linalg.norm(np.abs(self.A @ z) - np.sqrt(self.y)) / np.sqrt(self.y.sum())


def gaussian(rng, *shape, real=False):
    return rng.normal(size=shape) if real else (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def measured(A, x):
    return Case(A, x, np.abs(A @ x) ** 2)


def case(m, n, k=None, real=False, seed=0, equal=False):
    """`equal` gives the nonzero entries one modulus."""
    rng = np.random.default_rng(seed)
    A, x = gaussian(rng, m, n, real=real), gaussian(rng, n, real=real)
    x[rng.permutation(n)[k or n :]] = 0
    return measured(A, np.sign(x) if equal else x)


def loss(A, y, z, eps=0.0):
    return np.sum((np.sqrt(np.abs(A @ z) ** 2 + eps) - np.sqrt(y + eps)) ** 2)


def gradient(A, y, z, eps=0.0):
    field = A @ z
    return A.conj().T @ (field - np.sqrt(y + eps) * field / np.sqrt(np.abs(field) ** 2 + eps))

"""Random problems, and how a run on one is scored."""

import warnings

import numpy as np

import dpty


def gaussian(rng, shape, is_complex=False):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5 if is_complex else rng.normal(size=shape)


def unit_signal(rng, n, k=None, is_complex=False):
    signal = np.zeros(n, complex if is_complex else float)
    signal[rng.choice(n, k or n, replace=False)] = gaussian(rng, k or n, is_complex)
    return signal / np.linalg.norm(signal)


def problem(seed, m, n, k=None, is_complex=False, snr=None):
    """The measurements and the truth. `snr` is 20 log10(||y|| / ||noise||)."""
    rng = np.random.default_rng(seed)
    signal, matrix = unit_signal(rng, n, k, is_complex), gaussian(rng, (m, n), is_complex)
    intensity = np.abs(matrix @ signal) ** 2
    if snr is not None:
        noise = rng.normal(size=m)
        intensity = intensity + noise * np.linalg.norm(intensity) / np.linalg.norm(noise) / 10 ** (snr / 20)
    return dpty.measurements_from_arrays(matrix, intensity), signal


def error(truth, result):
    """At the best global phase."""
    estimate = result.signal.values
    phase = np.exp(1j * np.angle(np.vdot(estimate, truth)))
    return np.linalg.norm(truth - phase * estimate) / np.linalg.norm(truth)


def solve(measurements, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dpty.DataWarning)  # failures are counted instead
        return dpty.reconstruct(measurements, threads=1, **settings)


def trials(count, shape, **settings):
    """The errors and the results on `count` problems, each of problem(seed, **shape)."""
    runs = [(truth, solve(data, **settings)) for data, truth in (problem(seed, **shape) for seed in range(count))]
    return np.array([error(*run) for run in runs]), [result for _, result in runs]

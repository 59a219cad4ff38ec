"""The unit of speed. Machines are noisy, so every time is a ratio to something timed beside it."""

import time

import numpy as np
from scipy import fft


def fft_pair(size):
    """Seconds for scipy.fft.ifft2(scipy.fft.fft2(x)) of one complex64 frame: the median of many."""
    frame = np.random.default_rng(0).random((size, size)).astype(np.complex64)
    return float(np.median([seconds(lambda: fft.ifft2(fft.fft2(frame))) for _ in range(60)]))


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start

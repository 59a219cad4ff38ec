"""A whole step at 1000 x 50000 on one thread, over A @ x and r @ A timed beside it: python benchmarks/matrix_step.py"""

import warnings

import numpy as np
from experiments.matrix_trials import unit_signal
from timing import seconds

import dpty


def step_cost(matrix, signal, **settings):
    """The median over steps, each against the two products timed just before it."""
    field = matrix @ signal
    epochs = dpty.iterate(dpty.measurements_from_arrays(matrix, field**2), threads=1, epochs=100, **settings)
    next(epochs)  # from here on BLAS has one thread, for the bare products too
    ratios = [seconds(lambda: (matrix @ signal, field @ matrix)) ** -1 * seconds(epochs.__next__) for _ in range(40)]
    epochs.close()
    return np.median(ratios)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dpty.DataWarning)  # too few measurements for af to succeed; only its cost counts
    rng = np.random.default_rng(0)
    methods = {"af": {"start": "random"}, "swf": {"sparsity": 10}, "mirror": {}, "hwf": {}}
    for dtype in (np.float32, np.float64):
        matrix, signal = rng.standard_normal((1000, 50000), dtype), unit_signal(rng, 50000, 10).astype(dtype)
        costs = (f"{name} {step_cost(matrix, signal, method=name, **more):.2f}" for name, more in methods.items())
        print(matrix.dtype, *costs, sep="  ")

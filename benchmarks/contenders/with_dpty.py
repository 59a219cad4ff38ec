"""dpty with its defaults, from a store."""

import numpy as np

import dpty


def solve(folder, clock, loaded=True):
    """With `loaded`, a small run first brings the compiled kernels and the libraries into the process."""
    if loaded:
        dpty.reconstruct(dpty.simulate_scan(side=5), epochs=1, threads=1)
    scan, probe = dpty.open(folder / "scan.zarr"), np.load(folder / "probe.npy")
    clock.begin()
    for epoch in dpty.iterate(scan, probe=probe, threads=1):
        clock.report(lambda epoch=epoch: epoch.result().object)

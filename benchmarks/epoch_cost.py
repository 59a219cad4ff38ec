"""The cost of a whole epoch on one thread, in FFT pairs a frame: python benchmarks/epoch_cost.py [SIZE ...]"""

import sys

import numpy as np
from timing import fft_pair, seconds

import dpty


def epoch_cost(scan, **settings):
    """The median over epochs, each against FFT pairs timed just before it."""
    epochs, size = dpty.iterate(scan, threads=1, epochs=40, refine_positions=False, **settings), scan.sizes["kx"]
    next(epochs)
    ratios = [fft_pair(size) ** -1 * seconds(lambda: next(epochs)) for _ in range(12)]
    epochs.close()
    return np.median(ratios) / scan.sizes["frame"]


def simulated(size, pattern):
    return dpty.simulate_scan(size=size, side=40 if size <= 128 else 24, pattern=pattern).load()


if __name__ == "__main__":
    print("size  whole-pixel  fractional")
    for size in map(int, sys.argv[1:] or [64, 96, 127, 128, 192, 256]):
        raster = simulated(size, "raster")
        whole, fractional = epoch_cost(raster), epoch_cost(simulated(size, "spiral"))
        print(f"{size:4}  {whole:11.2f}  {fractional:10.2f}", flush=True)
        if size == 128:
            # A blind epoch is one step for the object and one for the probe.
            print(f"      a Douglas-Rachford step: {epoch_cost(raster, method='drs') / 2:.2f}")
            for modes in (2, 4):
                print(f"      {modes} modes: {epoch_cost(raster, modes=modes) / whole:.2f} times one mode", flush=True)

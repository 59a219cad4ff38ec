"""The cost of a whole epoch on one thread, in FFT pairs a frame: python benchmarks/epoch_cost.py [SIZE ...]"""

import sys

import numpy as np
from timing import fft_pair, seconds

import dpty

EPOCHS = 28  # of which rpie's last seven shrink their steps, and take fractional positions exactly
USUAL = np.s_[:12]
LAST = np.s_[-6:]


def epoch_costs(scan, method="rpie", **settings):
    """Each epoch but the first and the last, against FFT pairs timed just before it."""
    epochs = dpty.iterate(scan, method=method, threads=1, epochs=EPOCHS, refine_positions=False, **settings)
    size = scan.sizes["kx"]
    next(epochs)
    ratios = [fft_pair(size) ** -1 * seconds(lambda: next(epochs)) for _ in range(EPOCHS - 2)]
    epochs.close()
    return np.array(ratios) / scan.sizes["frame"]


def epoch_cost(scan, method="rpie", **settings):
    return np.median(epoch_costs(scan, method, **settings)[USUAL])


def simulated(size, pattern):
    return dpty.simulate_scan(size=size, side=40 if size <= 128 else 24, pattern=pattern).load()


if __name__ == "__main__":
    print("size  whole-pixel  fractional  in the last epochs  a likelihood epoch over a sweep, for each")
    for size in map(int, sys.argv[1:] or [64, 96, 127, 128, 192, 256]):
        raster, spiral = simulated(size, "raster"), simulated(size, "spiral")
        whole = epoch_cost(raster)
        of_spiral = epoch_costs(spiral)
        fractional, exact = np.median(of_spiral[USUAL]), np.median(of_spiral[LAST])
        likelihood = f"{epoch_cost(raster, 'ml') / whole:.2f}, {epoch_cost(spiral, 'ml') / fractional:.2f}"
        print(f"{size:4}  {whole:11.2f}  {fractional:10.2f}  {exact:18.2f}  {likelihood}", flush=True)
        if size == 128:
            # A blind epoch is one step for the object and one for the probe.
            print(f"      a Douglas-Rachford step: {epoch_cost(raster, method='drs') / 2:.2f}")
            for modes in (2, 4):
                print(f"      {modes} modes: {epoch_cost(raster, modes=modes) / whole:.2f} times one mode", flush=True)

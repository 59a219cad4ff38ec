"""`dpty reconstruct` from the process's start to its exit, beside another installation of dpty.

    python benchmarks/whole_run.py OTHER/bin/python SCAN [OPTION ...]

The two run in turn, so that a noisy machine slows both alike. Install them alike too: where CuPy is installed, Dask
imports it in every run.
"""

import os
import subprocess
import sys
import tempfile

import numpy as np
from timing import seconds

COLD_ROUNDS = 3
WARM_ROUNDS = 11


def timed_run(python, folder, cache):
    # Without -P, Python would prefer a dpty in the working folder to the installed one.
    words = [python, "-P", "-m", "dpty", "reconstruct", *sys.argv[2:], "-o", f"{folder}/result.zarr", "--overwrite"]
    environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache-{cache}"}
    return seconds(lambda: subprocess.run(words, env=environment, check=True, capture_output=True))


def report(title, times):
    own, other = np.transpose(times)
    ratios = own / other
    spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
    print(f"{title}: {np.median(own):.2f} s against {np.median(other):.2f} s, ratio {np.median(ratios):.2f} ({spread})")


pythons = (sys.executable, sys.argv[1])
with tempfile.TemporaryDirectory() as folder:
    report("nothing compiled", [[timed_run(one, folder, cache) for one in pythons] for cache in range(COLD_ROUNDS)])
    report("later runs", [[timed_run(one, folder, 0) for one in pythons] for _ in range(WARM_ROUNDS)])

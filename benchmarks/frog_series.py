"""A series of traces, from a store to a store, on one worker and on two."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import dpty
from dpty.engine.cluster import open_client
from dpty.settings.common import Placement

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shots", type=int, default=1000)
    shots, seconds, fields = parser.parse_args().shots, [], []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        dpty.save(dpty.simulate_trace(shots=shots, time_bandwidth=3), folder / "series.zarr")
        for workers in (1, 2):
            with open_client(Placement(workers=workers, threads=1)) as client:
                dpty.reconstruct(dpty.simulate_trace(shots=16), client=client)  # every worker loads the compiled code
                start = time.perf_counter()
                result = dpty.reconstruct(folder / "series.zarr", client=client, output=folder / f"{workers}.zarr")
                seconds.append(time.perf_counter() - start)
            fields.append(result.field.values)
            writing = seconds[-1] - result.attrs["seconds"]
            print(
                f"{workers} workers: {seconds[-1]:.1f} s, of which {writing:.1f} s writing; "
                f"{int(result.valid.sum())} of {shots} valid",
                flush=True,
            )
    print(f"{seconds[0] / seconds[1]:.2f} times as fast; the same pulses: {np.array_equal(*fields, equal_nan=True)}")

"""`cost`: time and memory of each of 50 scans in one batch. `kills`: pairs of batches, killed at random until done.

Further arguments go to `dpty batch`, such as --workers 2.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import dpty


def fill(folder, count):
    for seed in range(count):
        dpty.save(dpty.simulate_scan(side=8, size=32, seed=seed), folder / "in" / f"{seed}.zarr")


def start(folder, *words, **variables):
    command = [sys.executable, "-m", "dpty", "batch", folder / "in", "-o", folder / "out", "--settle", "0", *words]
    return subprocess.Popen(command + sys.argv[2:], stderr=subprocess.PIPE, text=True, env=os.environ | variables)


def cost(folder):
    fill(folder, 50)
    times, sizes, cache, compiled = [time.perf_counter()], [], folder / "kernels", []
    with start(folder, "--epochs", "10", NUMBA_CACHE_DIR=str(cache)) as process:
        own = psutil.Process(process.pid)
        for _ in (line for line in process.stderr if ": done" in line):
            times.append(time.perf_counter())
            sizes.append(sum(one.memory_info().rss for one in (own, *own.children(recursive=True))) / 1e6)
            compiled.append(len(list(cache.rglob("*.nbc"))))
    assert process.returncode == 0 and len(sizes) == 50
    took = np.diff(times)
    later = np.median(took[1:])
    print(f"first scan {took[0]:.1f} s, {took[0] / later:.0f} times the median of the others, {later:.2f} s")
    print(f"scans 41-50 take {np.median(took[40:]) / np.median(took[1:11]):.2f} times as long as scans 2-11")
    print(f"functions compiled: {compiled[0]} for the first scan, {compiled[-1] - compiled[0]} for the other 49")
    print("memory in MB after scan", ", ".join(f"{n}: {sizes[n - 1]:.0f}" for n in (1, 5, 10, 20, 30, 40, 50)))
    before = time.perf_counter()
    with start(folder, "--epochs", "10") as process:
        assert "started" not in process.stderr.read()
    print(f"a second batch, with nothing to do: {time.perf_counter() - before:.1f} s")


def kills(folder, count=8):
    fill(folder, count)
    words, rng, first, killed = ["--epochs", "20", "--checkpoint-every", "0"], np.random.default_rng(0), {}, 0
    resumed, busy = 0, True
    while busy:
        with start(folder, *words) as one, start(folder, *words) as other:
            said = one.stderr.readline()
            for process in (one, other):
                time.sleep(rng.uniform(0, 3))
                process.kill()
            said += one.stderr.read() + other.stderr.read()
        killed += sum(process.returncode < 0 for process in (one, other))
        resumed, busy = resumed + said.count("resumed"), f"{count} done" not in said
        for file in folder.glob("out/*.zarr/zarr.json"):
            assert first.setdefault(file, file.stat().st_mtime_ns) == file.stat().st_mtime_ns, f"{file} was rewritten"
    for seed in range(count):
        wanted = dpty.reconstruct(folder / "in" / f"{seed}.zarr", epochs=20)
        assert np.array_equal(dpty.open(folder / "out" / f"{seed}.zarr").object, wanted.object)
        assert (folder / "out" / f"{seed}.html").exists()
    print(f"{killed} kills, {resumed} runs resumed; all {count} results are exact, and were written once")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        {"cost": cost, "kills": kills}[sys.argv[1]](Path(name))

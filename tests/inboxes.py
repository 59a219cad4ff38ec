"""Small inputs for batches, and what became of them."""

import functools
import json
import subprocess
import sys
import time

import numpy as np
import trace_truth
import truth as model
from click.testing import CliRunner
from recipes import environment

from dpty.cli import main

QUICK = ["--settle", "0", "--epochs", "2", "--no-warm-up", "--threads", "1"]


@functools.cache
def small(seed=0):
    return model.simulate((32, 32), side=8, seed=seed)


def write_scan(path, seed=0):
    path.parent.mkdir(exist_ok=True)
    return model.write_cxi(path, small(seed))


def write_trace(path):
    delay, wavelength = np.linspace(-200, 200, 41), np.linspace(380, 420, 48)
    table = np.column_stack([delay, trace_truth.spectrometer(delay, wavelength)])
    np.savetxt(path, np.vstack([np.r_[0, wavelength], table]), header="delay (fs) against wavelength (nm)")
    return path


def rows(outbox):
    """From `dpty status --json`, by input."""
    said = CliRunner().invoke(main, ["status", str(outbox), "--json"], catch_exceptions=False)
    return {row["input"]: row for row in json.loads(said.stdout)["inputs"]} if said.exit_code == 0 else {}


def states(outbox):
    return {name: row["state"] for name, row in rows(outbox).items()}


def written(outbox, pattern="**/*"):
    """Changes if any of these files is written again."""
    files = (path for path in outbox.glob(pattern) if path.is_file() and path.suffix != ".lock")
    return {str(path.relative_to(outbox)): (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


def start(folder, *words):
    """`dpty batch in -o out` as a process of its own, which adds to the file `log`."""
    with (folder / "log").open("a") as log:
        command = [sys.executable, "-m", "dpty", "batch", "in", "-o", "out", *map(str, words)]
        return subprocess.Popen(command, cwd=folder, env=environment(), stderr=log)


def until(condition, seconds=120):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "waited in vain"
        time.sleep(0.03)

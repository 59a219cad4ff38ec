"""Runs one contender in its own Python, and pauses after each epoch while peers.py scores the object."""

import importlib
import json
import os
import sys
import time
from pathlib import Path

import numpy as np


class Clock:
    """Counts a contender's own work, from the moment that it has the frames."""

    def __init__(self, folder, answers):
        self.folder, self.answers, self.start, self.paused = folder, answers, 0.0, 0.0

    def begin(self):
        self.start = time.time()

    def report(self, read_object):
        """Ends the process when peers.py has seen enough. Only the last object's making is counted."""
        stopped = time.time()
        obj = np.asarray(read_object())
        now = time.time() - self.paused
        np.save(self.folder / "object.npy", obj)
        peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
        answer = {"solving": now - self.start, "clock": now, "peak": 1024 * int(peak.split()[1])}
        print(json.dumps(answer | {"epoch_end": stopped - self.paused}), file=self.answers, flush=True)
        if not sys.stdin.readline():
            os._exit(0)
        self.paused += time.time() - stopped


if __name__ == "__main__":
    module, folder, settings = sys.argv[1], Path(sys.argv[2]), json.loads(sys.argv[3])
    clock = Clock(folder, os.fdopen(os.dup(1), "w"))
    os.dup2(2, 1)  # the peers print progress bars
    importlib.import_module(module).solve(folder, clock, **settings)

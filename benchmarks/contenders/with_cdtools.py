"""cdtools' lightest model, with Adam."""

import cdtools
import numpy as np


def solve(folder, clock, rate, batch):
    frames, corner, probe = (np.load(folder / f"{name}.npy") for name in ("frames", "corner", "probe"))
    clock.begin()
    scan = cdtools.datasets.Ptycho2DDataset(np.pad(corner, [(0, 0), (0, 1)]).astype("f4"), frames.astype("f4"))
    obj = np.ones(corner.max(0).astype(int) + frames.shape[1:] + 1, "c8")
    model = cdtools.models.SimplePtycho(1e-9, np.eye(3, 2, dtype="f4"), probe[0], obj)
    for _ in model.Adam_optimize(10_000, scan, batch_size=batch, lr=rate, thread=False):
        clock.report(lambda: model.obj.detach().numpy())

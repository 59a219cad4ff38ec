"""Pty-Chi's LSQML and rPIE."""

import numpy as np
from ptychi import api
from ptychi.api.task import PtychographyTask


def solve(folder, clock, method, batch, step=1.0, alpha=0.1, momentum=0.0):
    frames, corner, probe = (np.load(folder / f"{name}.npy") for name in ("frames", "corner", "probe"))
    clock.begin()
    options = {"lsqml": api.LSQMLOptions, "rpie": api.RPIEOptions}[method]()
    options.reconstructor_options.default_device = api.Devices.CPU
    options.reconstructor_options.batch_size = batch
    if method == "lsqml":
        options.reconstructor_options.momentum_acceleration_gain = momentum
    for part in (options.object_options, options.probe_options):
        part.optimizable, part.step_size = True, step
        if method == "rpie":
            part.alpha = alpha
    extent, position = corner.max(0).astype(int) + frames.shape[1:] + 8, (corner - corner.max(0) // 2).astype("f4")
    task = PtychographyTask(
        options,
        diffraction_data=frames.astype("f4"),
        object_data=np.ones((1, *extent), "c8"),
        probe_data=probe[None] / frames.shape[-1],  # its FFT is not unitary
        probe_position_y_px=position[:, 0],
        probe_position_x_px=position[:, 1],
    )
    while True:
        task.run(1)
        clock.report(lambda: task.get_data("object")[0].numpy())

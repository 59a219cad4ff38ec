"""PtyLab's mPIE."""

import h5py
import numpy as np
import PtyLab


def solve(folder, clock, **settings):
    frames, corner, probe = (np.load(folder / f"{name}.npy") for name in ("frames", "corner", "probe"))
    size, path = frames.shape[-1], folder / "ptylab.hdf5"
    if not path.exists():
        with h5py.File(path, "w") as file:  # with object pixels of 1 um
            file["ptychogram"], file["encoder"] = frames.astype("f4"), (corner - corner.max(0) // 2) * 1e-6
            file["wavelength"], file["zo"], file["dxd"] = 1e-9, 1.0, 1e-3 / size
            file["orientation"], file["entrancePupilDiameter"] = 0, size * 0.5e-6
    del frames
    _, state, params, _, engine = PtyLab.easyInitialize(path, PtyLab.Engines.mPIE, dummyMonitor=True)
    clock.begin()
    params.positionOrder = "random"
    state.object[...], state.probe[...] = 1, probe
    engine.numIterations = 10_000
    for name, value in settings.items():
        setattr(engine, name, value)
    (top, left), (bottom, right) = state.positions.min(0), state.positions.max(0) + size + 1
    engine.showReconstruction = lambda _: clock.report(lambda: state.object[0, 0, 0, 0, top:bottom, left:right])
    engine.reconstruct()

"""Blind ptychography as in Fannjiang and Zhang (2020). Needs scikit-image, for its two test pictures."""

import numpy as np
from matplotlib.figure import Figure
from skimage import color, data, transform

import dpty
from dpty import metrics

LOSSES = {"Gaussian": "drs", "Poisson": "poisson-drs"}
PAPER = {"full": (0.737, 0.721), "one": (0.826, 0.824)}


def picture(size):
    """Camera + i astronaut, each 0 to 255. The paper's imaginary part, Barbara, is not free to share."""
    parts = (data.camera() / 255, color.rgb2gray(data.astronaut()))
    return np.tensordot([255, 255j], [transform.resize(part, (size, size)) for part in parts], 1)


def errors(scan, measure=metrics.relative_error, **settings):
    """The error after each epoch."""
    inside = {axis: slice(0, scan.sizes[axis] - 1) for axis in "yx"}
    epochs = dpty.iterate(scan, **scan.setup, **settings)
    return np.array([measure(scan.true_object, epoch.result().object.sel(inside)) for epoch in epochs])


def factor(history):
    """For each epoch, fitted on epochs 4 to 22, while the error is above rounding."""
    fitted = history[3:22][history[3:22] > 5e-6]
    return np.exp(np.polyfit(np.arange(len(fitted)), np.log(fitted), 1)[0])


def run(out, quick):
    size, setup = (64, {"probe_size": 16, "jitter": 2}) if quick else (256, {})
    image, figure = picture(size), Figure(figsize=(16, 4.5), layout="constrained")
    rates, schedules, bright, noisy = figure.subplots(1, 4)

    for rank, correlation in [("full", 0), ("one", 0), ("full", 0.4)]:
        scan = dpty.simulate_coded_scan(image, rank=rank, correlation=correlation, **setup)
        for (loss, method), paper in zip(LOSSES.items(), PAPER[rank], strict=True):
            history = errors(scan, method=method, schedule="inner-loops", epochs=22)
            label = f"rank {rank}, correlation {correlation}, {loss}"
            print(
                f"{label}: RE factor {factor(history):.3f}" + ("" if correlation else f" (paper {paper})"), flush=True
            )
            rates.semilogy(np.arange(1, 23), history, label=label)

    scan = dpty.simulate_coded_scan(image, **setup)
    for method in ("drs", "poisson-drs", "raar", "rpie"):
        history = errors(scan, method=method, epochs=100)
        print(f"one-step {method}: RE {history[24]:.1e} at epoch 25, {history[-1]:.1e} at 100", flush=True)
        schedules.semilogy(np.arange(1, 101), history, label=method)

    for boundary in ("periodic", "bright-field"):
        scan = dpty.simulate_coded_scan(image, boundary=boundary, **setup)
        result = dpty.reconstruct(scan, method="poisson-drs", epochs=400, **scan.setup)
        found = result.object.sel(y=slice(0, size - 1), x=slice(0, size - 1))
        print(
            f"{boundary}: RE {metrics.relative_error(image, found):.1e}, RE2 {metrics.aligned_error(image, found):.1e}"
        )
    bright.imshow(np.angle(found / (image + 1e-9)), cmap="twilight", vmin=-0.01, vmax=0.01)
    bright.set_title("Bright field: phase error, +-0.01 rad")

    for loss, method in LOSSES.items():
        points = []
        for photons in np.array([30, 5, 1.5]) * scan.sizes["ky"] ** 2:
            scan = dpty.simulate_coded_scan(image, photons=photons, **setup)
            result = dpty.reconstruct(scan, method=method, epochs=100, **scan.setup)
            error = metrics.relative_error(image, result.object.sel(y=slice(0, size - 1), x=slice(0, size - 1)))
            points.append((metrics.noise_to_signal(scan.intensity, scan.noiseless), error))
            print(f"{loss}: NSR {points[-1][0]:.3f}, RE / NSR {error / points[-1][0]:.2f}", flush=True)
        noisy.plot(*np.transpose(points), "o-", label=loss)

    for axes, title, x in [(rates, "Inner loops", "epoch"), (schedules, "One step", "epoch"), (noisy, "Noise", "NSR")]:
        axes.set(title=title, xlabel=x, ylabel="RE")
        axes.legend(fontsize="small")
    figure.savefig(out / "scans.png")

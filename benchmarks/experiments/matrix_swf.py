"""Sparse Wirtinger Flow at n = 1000 (Yuan, Wang and Wang 2017)."""

import numpy as np
from experiments.matrix_trials import trials

from dpty.plots.parts import panels

# Measurements, true sparsity, the sparsity told, trials, and the paper's figure.
CASES = (
    (500, 10, 10, 20, "79 steps"),
    (700, 10, 10, 100, "100%"),
    (1000, 10, 10, 20, "100%, 69 steps"),
    (500, 10, 32, 100, "about 90%, 123 steps"),
    (1000, 10, 32, 20, "90 steps"),
)
TOLD, TRUE, SNR = (10, 20, 32, 50, 100), (10, 25, 50, 75, 100), (5, 10, 20, 30, 40)


def run(out, quick):
    print("SWF: recovered to 1e-5, those at the first start, and their mean steps to a residual of 1e-5")
    for m, k, told, most, paper in CASES:
        count = 10 if quick else most
        print(f"  m {m:4}  k {k}  told {told}, of {count}: {recovery(count, m, k, told)}   paper: {paper}")
    count = 3 if quick else 10
    figure, (left, middle, right) = panels(1, 3)
    series = (
        (left, "sparsity told (k = 10, m = 1000)", TOLD, [recovery(count, 1000, 10, told) for told in TOLD], 95),
        (middle, "true sparsity (m = 1500)", TRUE, [recovery(count, 1500, k, k) for k in TRUE], 60),
    )
    for axes, label, sizes, found, paper in series:
        print(f"  {label}, of {count}:", dict(zip(sizes, found, strict=True)), f"  paper at 100: {paper}%")
        axes.plot(sizes, [100 * row[0] / count for row in found], "o-", label="with restarts")
        axes.plot(sizes, [100 * row[1] / count for row in found], "s--", label="first start")
        axes.plot(100, paper, "k*", markersize=12, label="paper")
        axes.set(xlabel=label, ylabel="recovered, %", ylim=(0, 105))
        axes.legend()
    noisy = ({"m": 1500, "n": 1000, "k": 10, "snr": snr} for snr in SNR)
    errors = [trials(count, shape, method="swf", sparsity=10)[0].mean() for shape in noisy]
    print("  mean error by SNR in dB (m = 1500):", {snr: f"{e:.2g}" for snr, e in zip(SNR, errors, strict=True)})
    right.semilogy(SNR, errors, "o-")
    right.set(xlabel="SNR, dB (k = 10, m = 1500)", ylabel="mean error")
    figure.savefig(out / "matrix_swf.png", bbox_inches="tight")


def recovery(count, m, k, told):
    errors, results = trials(count, {"m": m, "n": 1000, "k": k}, method="swf", sparsity=told)
    first = [result for result, e in zip(results, errors, strict=True) if e < 1e-5 and not result.restarts]
    steps = [np.argmax(result.residual.values < 1e-5) + 1 for result in first]
    return int(np.sum(errors < 1e-5)), len(first), round(np.mean(steps)) if steps else None

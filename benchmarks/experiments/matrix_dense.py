"""Amplitude Flow and Kaczmarz (Melnyk 2022), and two coded patterns (Fannjiang and Zhang 2020)."""

import numpy as np
from experiments.matrix_trials import error, solve, trials
from matplotlib import cbook, image

import dpty
from dpty.operators import coded_diffraction
from dpty.plots.parts import panels

RIVALS = {
    "DRS, optimal rho": {"method": "drs", "rho": "auto"},
    "DRS, rho 0.3": {"method": "drs", "rho": 0.3},
    "Poisson DRS, rho 1": {"method": "poisson-drs"},
    "RAAR": {"method": "raar"},
    "APR": {"method": "apr"},
    "AP": {"method": "ap"},
    "AAR": {"method": "aar"},
}


def run(out, quick):
    count = 5 if quick else 20
    print(f"Gaussian 512 x 64, defaults: recovered to 1e-5 of {count} (median epochs), real and complex")
    for settings in (
        *({"method": name} for name in ("af", "saf", "drs", "kaczmarz")),
        {"method": "kaczmarz", "probabilities": "uniform"},
    ):
        runs = [trials(count, {"m": 512, "n": 64, "is_complex": kind}, **settings) for kind in (False, True)]
        cells = [f"{np.sum(errors < 1e-5)} ({np.median([r.sizes['epoch'] for r in got]):.0f})" for errors, got in runs]
        print(f"  {' '.join(settings.values()):18}", *cells, sep="  ")
    coded_patterns(out, 32 if quick else 64, 1 if quick else 3)


def coded_patterns(out, side, count):
    with cbook.get_sample_data("grace_hopper.jpg") as file:
        photo = image.imread(file, "jpg")[:512].reshape(side, 512 // side, side, -1).mean((1, 3))
    truth, problems = (photo + 1j * photo.T[::-1]).ravel(), []
    for seed in range(count):
        phases = np.random.default_rng(seed).random((side, side))
        operator = coded_diffraction([np.ones((side, side)), np.exp(2j * np.pi * phases)], 2 * side - 1)
        problems.append(dpty.measurements_from_arrays(operator, np.abs(operator @ truth) ** 2))
    print(f"Two coded patterns, {side} x {side}, random start: median error of {count} at step 100")
    figure, (axes,) = panels(1, 1)
    for label, settings in RIVALS.items():
        results = [solve(data, epochs=100, start="random", seed=n, **settings) for n, data in enumerate(problems)]
        rho = f"  (rho {results[0].rho:.3f})" if settings.get("rho") == "auto" else ""
        print(f"  {label:20} {np.median([error(truth, result) for result in results]):.1e}{rho}")
        axes.semilogy(results[0].epoch, np.median([result.residual for result in results], 0), label=label)
    axes.set(title="Two coded patterns", xlabel="step", ylabel="residual")
    axes.legend(fontsize="small")
    figure.savefig(out / "matrix_coded_patterns.png", bbox_inches="tight")

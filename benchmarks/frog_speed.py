"""How often, and how quickly, the default finds random SHG pulses; beside COPRA if pypret-pymodaq is installed."""

import argparse
import time
from importlib.util import find_spec

import numpy as np
from threadpoolctl import threadpool_limits

import dpty


def trace_of(field):
    size = len(field)
    signal = [field * np.roll(field, delay) for delay in np.arange(size) - size // 2]
    return abs(np.fft.fftshift(np.fft.fft(signal), 1)) ** 2


def g_error(measured, field):
    model = trace_of(field)
    return np.sqrt(np.mean((measured - model * (measured * model).sum() / (model**2).sum()) ** 2)) / measured.max()


def default(trace):
    return dpty.reconstruct(trace, threads=1).field.values


def copra(trace):
    """300 iterations from one Gaussian start with a random phase."""
    import pypret

    size, step = trace.sizes["time"], float(trace.time[1] - trace.time[0])
    pulse = pypret.Pulse(pypret.FourierTransform(size, dt=step), 800e-9)
    scheme = pypret.PNPS(pulse, "frog", "shg")
    measured = pypret.MeshData(trace.intensity.values.astype(float), trace.delay.values, scheme.process_w)
    marginal = trace.intensity.values.sum(1)
    pypret.random_gaussian(pulse, (marginal > marginal.max() / 2).sum() * step / 2**0.5)
    retriever = pypret.Retriever(scheme, "copra", maxiter=300)
    retriever.retrieve(measured, pulse.spectrum)
    # Its Fourier transform has the other sign.
    return pulse.ft.backward(retriever.result().pulse_retrieved).conj()


def trial(method, trace):
    """Success, which is a G error below the true pulse's plus 1e-4; seconds; and processor seconds."""
    wall, processor = time.perf_counter(), time.process_time()
    field = method(trace)
    times = time.perf_counter() - wall, time.process_time() - processor
    measured = trace.intensity.values
    return g_error(measured, field) < g_error(measured, trace.true_field.values) + 1e-4, *times


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pulses", type=int, default=100, help="for each level of noise")
    parser.add_argument("--copra", type=int, default=10, help="how many of them COPRA tries")
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--seed", type=int, default=5000, help="of the first pulse")
    given = parser.parse_args()
    rivals = given.copra if find_spec("pypret") else 0
    threadpool_limits(1)
    default(dpty.simulate_trace(size=given.size))  # loads the compiled code
    if rivals:
        copra(dpty.simulate_trace(size=64))  # and compiles its own
    for noise in (0, 0.01):
        ours, theirs = [], []
        for n, product in enumerate(np.random.default_rng(given.seed).uniform(2, 5, given.pulses)):
            trace = dpty.simulate_trace(size=given.size, time_bandwidth=product, noise=noise, seed=given.seed + n)
            ours.append(trial(default, trace))
            theirs += [trial(copra, trace)] if n < rivals else []
        for name, runs in (("multistart", ours), ("COPRA", theirs))[: 1 + bool(theirs)]:
            found, wall, processor = np.mean(runs, 0)
            print(
                f"noise {noise}: {name} {found * len(runs):.0f} of {len(runs)}, {wall:.3f} s, {processor:.3f} s of CPU"
            )
        if theirs:
            print("  {:.1f} times quicker; {:.1f} in CPU time".format(*(np.mean(theirs, 0)[1:] / np.mean(ours, 0)[1:])))

"""Through the public API: every method honours the whole model, on every backend, and runs as it was published."""

import re
from pathlib import Path

import numpy as np
import pytest
import truth as model
from scipy import fft

import dpty
from dpty import metrics
from dpty.engine.solver import random_stream
from dpty.errors import Notice
from dpty.ptycho.model import noise
from dpty.ptycho.solvers import METHODS

falls_back = pytest.mark.filterwarnings("ignore:The lanes backend does not support")


@pytest.fixture(scope="module")
def small():
    return model.simulate((16, 16), side=7, spiral=True)


def scan_of(truth, frames=None, offset=0):
    frames = truth.frames if frames is None else frames
    return dpty.scan_from_arrays(frames, (truth.corner + offset) * truth.pixel, **model.GEOMETRY)


def known(truth, **more):
    """Options that skip the search for a start."""
    return {"probe": truth.probe, "warm_up": False, "threads": 1} | more


@pytest.fixture(scope="module")
def rough(small):
    """A start for comparisons. From a flat object, the phase outside the aperture is that of rounding errors."""
    return dpty.reconstruct(scan_of(small), **known(small, epochs=3))


@pytest.fixture(scope="module")
def flawed(small):
    """A scan with uneven flux, a background and wrong positions, and a result that has fitted all three."""
    rng = np.random.default_rng(0)
    expected = model.frames_of(small.object, small.probe, small.corner)
    frames = rng.poisson(expected * rng.uniform(0.6, 1.4, (len(expected), 1, 1)) + 20)
    scan = scan_of(small, frames, rng.normal(0, 0.3, small.corner.shape))
    options = known(small, fit_flux=True, fit_background=True, refine_positions=True, epochs=60)
    return scan, dpty.reconstruct(scan, **options)


@falls_back
@pytest.mark.parametrize("method", [name for name in METHODS if name != "aar"])  # aar does not settle on noisy data
def test_every_method_keeps_and_uses_what_an_earlier_run_fitted(flawed, method):
    scan, first = flawed
    later = dpty.reconstruct(scan, object=first, method=method, epochs=4, threads=1)
    assert later.residual[-1] < 1.5 * first.residual[-1]
    assert model.stored_residual(later, scan.intensity.values) == pytest.approx(float(later.residual[-1]), rel=1e-3)
    if METHODS[method].is_likelihood:  # these go on fitting it
        assert abs(later.background - 20).median() < abs(first.background - 20).median()
    else:
        np.testing.assert_allclose(later.background, first.background, rtol=1e-5)
    if not METHODS[method].refines:
        np.testing.assert_allclose(later.flux, first.flux, rtol=1e-5)
        np.testing.assert_allclose(later.position, first.position, atol=1e-3 * float(first.pixel_size[0]))


def test_a_background_outlives_a_run_that_did_not_fit_it(flawed):
    scan, result = flawed
    for _ in range(2):
        result = dpty.reconstruct(scan, object=result, method="af", epochs=1, threads=1)
    np.testing.assert_allclose(result.background, flawed[1].background, rtol=1e-5)


def test_the_spectral_gap_is_that_of_the_refined_positions_and_the_fluxes(small):
    rng = np.random.default_rng(1)
    frames = small.frames * rng.uniform(0.5, 1.5, (len(small.frames), 1, 1))
    scan = scan_of(small, frames, rng.normal(0, 0.5, small.corner.shape))
    gap = {"method": "drs", "rho": "auto", "epochs": 1}
    fitting = known(small, fit_flux=True, refine_positions=True)
    staged = dpty.reconstruct(scan, stages=[{"epochs": 40}, gap], **fitting)
    # Here the refined positions are the stated ones, with no offset to overlook.
    restarted = dpty.reconstruct(scan, object=dpty.reconstruct(scan, epochs=40, **fitting), threads=1, **gap)
    assert staged.rho == pytest.approx(restarted.rho, rel=0.02)


@pytest.mark.parametrize("method", ["drs", "raar", "af", "saf"])
def test_every_family_of_methods_fits_slices(method):
    scan = dpty.simulate_scan(side=6, size=16)
    result = dpty.reconstruct(scan, method=method, slices=2, thickness="10um", epochs=40, threads=1)
    assert result.object.ndim == 3
    assert result.residual[-1] < 0.35 * result.residual[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("more", [{}, {"modes": 2, "tiles": 2}], ids=str)
def test_the_array_backend_gives_the_lane_backends_result(small, rough, method, more):
    options = {"object": rough, "method": method, "epochs": 2, "threads": 1} | more
    plain, fast = (dpty.reconstruct(scan_of(small), backend=name, **options) for name in ("array", "auto"))
    assert (plain.attrs["backend"], fast.attrs["backend"]) == ("array", "lanes")
    assert metrics.aligned_error(fast.object, plain.object) < 1e-4
    assert metrics.aligned_error(fast.probe, plain.probe) < 1e-4


def test_the_array_backend_runs_the_trials_and_the_warm_up_too(small, monkeypatch):
    monkeypatch.setattr("dpty.ptycho.backends.lanes.frame_loop", None)
    result = dpty.reconstruct(scan_of(small), probe=small.probe, orientation=0, backend="array", epochs=10, threads=1)
    assert result.residual[-1] < 2 * small.floor


def test_poisson_noise_mends_the_contrast_that_the_amplitude_loss_loses_at_a_low_dose():
    dim = model.simulate((16, 16), side=12, photons=100)
    options = known(dim, refine_probe=False, object=dim.object, method="af", epochs=10)
    poisson = dpty.reconstruct(scan_of(dim), noise="poisson", **options)
    amplitude = dpty.reconstruct(scan_of(dim), **options)
    assert poisson.attrs["backend"] == "lanes"
    # The square root of a few counts is biased low, and with it the object's amplitude.
    errors = [
        abs(np.abs(one.object.values)[8:-8, 8:-8].mean() / np.abs(dim.object)[8:-8, 8:-8].mean() - 1)
        for one in (poisson, amplitude)
    ]
    assert errors[0] < 0.3 * errors[1]
    assert model.stored_residual(poisson, dim.frames) == pytest.approx(float(poisson.residual[-1]), rel=1e-3)


def test_drs_with_poisson_noise_is_poisson_drs(small, rough):
    options = {"object": rough, "epochs": 3, "threads": 1}
    named = dpty.reconstruct(scan_of(small), method="poisson-drs", **options)
    composed = dpty.reconstruct(scan_of(small), method="drs", noise="poisson", **options)
    np.testing.assert_array_equal(named.object, composed.object)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": "gaussian"}, "no noise model"),
        ({"noise": "amplitude", "method": "poisson-drs"}, "has the noise model poisson"),
        ({"noise": "poisson", "method": "af", "smoothing": 1}, "belongs to the amplitude loss"),
        ({"noise": "poisson", "method": "raar", "backend": "lanes"}, "does not support Poisson noise"),
        ({"backend": "lanes", "device": "gpu"}, "does not run with"),
        ({"fit_flux": True, "method": "drs"}, "needs a stage of"),
        ({"alpha": 0.1, "method": "drs"}, "does not apply"),
        ({"coarse_correction": True, "boundary": "periodic", "object_shape": 20}, "free boundary"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(small, options, words):
    with pytest.raises(dpty.InputError, match=words):
        dpty.reconstruct(scan_of(small), **options)


def published_pie(frames, corner, obj, probe, orders, object_step, probe_step, alpha):
    """Equations 2 to 6 of Maiden and Rodenburg (2009), with the object's weighting of Maiden, Johnson and Li (2017)."""
    obj, size = obj.astype("c16"), len(probe)
    for frame in np.concatenate(orders):
        box = tuple(slice(first, first + size) for first in corner[frame])
        window = obj[box].copy()
        wave = window * probe
        phase = np.exp(1j * np.angle(fft.fft2(wave)))
        change = fft.ifft2(np.sqrt(fft.ifftshift(frames[frame])) * phase, norm="ortho") - wave
        light = np.abs(probe) ** 2
        obj[box] += object_step * probe.conj() * change / ((1 - alpha) * light + alpha * light.max())
        probe = probe + probe_step * window.conj() * change / np.abs(window).max() ** 2
    return obj, probe


@pytest.mark.parametrize("backend", ["array", "lanes"])
@pytest.mark.parametrize(
    ("options", "alpha"),
    [
        ({"method": "epie", "object_step": 0.9, "probe_step": 0.6}, 1),
        ({"method": "epie", "object_step": 1, "probe_step": 1, "alpha": 0.2}, 0.2),
        ({"object_step": 1, "probe_step": 1, "alpha": 0.2, "momentum": 0, "coarse_correction": False}, 0.2),
    ],
    ids=["ePIE", "rPIE", "rpie without its accelerations"],
)
def test_the_published_algorithms_run_as_published(backend, options, alpha):
    truth = model.simulate((16, 16), side=5)
    rng = np.random.default_rng(0)
    corner = (truth.corner - truth.corner.min(0)).astype(int)
    obj = (1 + 0.2 * rng.normal(size=(*(corner.max(0) + 16), 2)) @ [1, 1j]).astype("c8")
    probe = (truth.probe[0] * (1 + 0.2 * rng.normal(size=(16, 16)))).astype("c8")
    result = dpty.reconstruct(scan_of(truth), object=obj, probe=probe, epochs=3, backend=backend, threads=1, **options)

    orders = [random_stream(0, epoch, 0).permutation(len(corner)) for epoch in range(3)]
    steps = options["object_step"], options["probe_step"], alpha
    obj, probe = published_pie(truth.frames.astype(float), corner, obj, probe, orders, *steps)
    # The frames do not depend on the gauge in which the result is stored.
    found = model.frames_of(result.object.values, result.probe.values, corner)
    assert model.residual(model.frames_of(obj, probe[None], corner), found) < 1e-4


@pytest.mark.filterwarnings("ignore:Stopped after")
@pytest.mark.parametrize("method", ["rpie", "drs", "af"])
def test_a_looser_tolerance_stops_sooner(small, rough, method):
    options = {"object": rough, "method": method, "threads": 1}
    loose, strict = (dpty.reconstruct(scan_of(small), tolerance=value, **options) for value in (0.9, 0.001))
    assert loose.sizes["epoch"] < strict.sizes["epoch"]


def test_the_noise_model_of_the_architecture_page(monkeypatch):
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    definition, entry, use = re.findall(r"```python\n(.*?)```", page.partition("## Adding a noise model")[2], re.S)
    module = dict(vars(noise))
    exec(definition + entry, module)
    for name, kind in module["NOISE_MODELS"].items():
        monkeypatch.setitem(noise.NOISE_MODELS, name, kind)

    script = {}
    with pytest.warns(Notice, match="Anscombe") as caught:
        exec(use, script)
    assert caught[0].message.code == "backend-fallback"
    result = script["result"]
    assert result.attrs["backend"] == "array"
    assert dpty.object_error(script["scan"], result) < 0.2
    case = module["Anscombe"].for_detector(noise.DetectorNoise(1.0))
    slope = (case.loss(np.array(2.001), np.array(5.0)) - case.loss(np.array(1.999), np.array(5.0))) / 0.002
    assert case.gradient(np.array(2.0), np.array(5.0)) == pytest.approx(slope, rel=1e-4)

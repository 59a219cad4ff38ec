"""The methods auto and ml: what they gain, which options they obey, and that it does not matter where they run."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy import fft

import dpty
from dpty.ptycho.diagnostics.scoring import contrast_error

pytestmark = pytest.mark.filterwarnings("ignore::dpty.DataWarning")

NO_TERMS = {"modes": 1, "fit_flux": False, "fit_background": False, "refine_positions": False, "probe_variation": 0}
ALL_TERMS = {"modes": 2, "fit_flux": True, "fit_background": True, "refine_positions": True, "probe_variation": 2}


def small(instrument="bright", **options):
    return dpty.simulate_scan(instrument=instrument, **{"side": 12, "size": 32} | options).load()


def assert_identical(found, wanted):
    assert set(found.data_vars) == set(wanted.data_vars)
    for name in wanted.data_vars:
        np.testing.assert_array_equal(found[name], wanted[name], err_msg=name)


def test_the_likelihood_beats_the_amplitude_loss_at_a_low_dose():
    scan = small("low-dose", side=30, photons=400)
    known = {"probe": scan.true_probe.values, "refine_probe": False, "method": "ml"}
    poisson, amplitude = (dpty.reconstruct(scan, noise=noise, **known) for noise in ("poisson", "amplitude"))
    assert poisson.converged
    assert contrast_error(scan, poisson, (0.02, 0.12)) < 0.9 * contrast_error(scan, amplitude, (0.02, 0.12))


def test_weak_modes_soon_find_their_power():
    scan = dpty.simulate_scan(instrument="partially-coherent", seed=2).load()
    result = dpty.reconstruct(scan, **NO_TERMS | {"modes": 5}, epochs=24)
    assert contrast_error(scan, result, (0.02, 0.25)) < 0.021


def test_the_likelihood_runs_on_the_array_backend():
    scan = small(side=6)
    settings = {"method": "ml", "epochs": 6, "probe": scan.true_probe.values, "warm_up": False, **ALL_TERMS}
    plain, fast = (dpty.reconstruct(scan, backend=backend, **settings) for backend in ("array", "lanes"))
    assert (plain.backend, fast.backend) == ("array", "lanes")
    assert plain.residual[-1] < 0.7 * plain.residual[0]
    np.testing.assert_allclose(plain.residual, fast.residual, rtol=1e-3)


@pytest.mark.parametrize("method", ["auto", "ml"])
@pytest.mark.parametrize("instrument", ["bright", "exact-raster"])
def test_a_run_has_exactly_the_epochs_that_were_asked_for(method, instrument):
    scan = small(instrument, side=7)
    for epochs in (1, 2, 3, 40):
        run = list(dpty.iterate(scan, method=method, epochs=epochs, limit_aperture=False, **NO_TERMS))
        assert [epoch.number for epoch in run] == list(range(1, epochs + 1))
        assert run[-1].result().sizes["epoch"] == epochs


@pytest.mark.parametrize(
    ("instrument", "option", "variable"),
    [
        ("background", {"fit_background": False}, "background"),
        ("position-errors", {"refine_positions": False}, "stated_position"),
        ("drifting-probe", {"probe_variation": 0}, "probe_variation"),
    ],
)
def test_a_term_that_the_data_call_for_can_be_refused(instrument, option, variable):
    assert variable not in dpty.reconstruct(small(instrument), epochs=4, **option)


@pytest.mark.parametrize("modes", [1, 2])
def test_the_number_of_modes_is_obeyed(modes):
    assert dpty.reconstruct(small("partially-coherent"), epochs=4, modes=modes).sizes["mode"] == modes


def test_terms_that_the_data_do_not_call_for_can_be_asked_for():
    result = dpty.reconstruct(small(), **ALL_TERMS)
    assert {"flux", "background", "stated_position", "probe_variation", "variation_weight"} <= set(result.data_vars)
    assert (result.sizes["mode"], result.sizes["component"]) == (2, 2)


def test_a_pure_phase_is_obeyed():
    scan = small("focused-electrons", photons=300)
    np.testing.assert_allclose(abs(dpty.reconstruct(scan, phase_only=True, epochs=12).object), 1, atol=1e-4)
    assert abs(dpty.reconstruct(scan, phase_only=False, epochs=12).object).std() > 1e-3


def test_a_varying_probe_stays_within_its_support():
    result = dpty.reconstruct(small(), method="ml", probe_support=0.8, probe_variation=2, epochs=12)
    y = (np.arange(32) - 16) / 32
    outside = np.hypot(y[:, None], y) > 0.4
    assert not result.probe.values[:, outside].any()
    assert not result.probe_variation.values[:, outside].any()


def test_a_limited_aperture_is_obeyed_in_going_on_from_a_result():
    scan = small("exact-raster")
    free = dpty.reconstruct(scan, limit_aperture=False)
    limited = dpty.reconstruct(scan, object=free, probe=free, limit_aperture=True)
    dark_limited, dark_free = (np.median(np.abs(fft.fft2(one.probe.values[0])) ** 2) for one in (limited, free))
    assert dark_limited < 0.1 * dark_free


def test_a_limited_aperture_is_obeyed():
    """A little light leaks out at the end, when the object's phase ramp is moved into the probe."""
    scan = small("exact-raster")
    limited, free = (dpty.reconstruct(scan, limit_aperture=limit).probe.values[0] for limit in (True, False))
    assert np.median(np.abs(fft.fft2(limited)) ** 2) < 0.1 * np.median(np.abs(fft.fft2(free)) ** 2)


def test_the_amplitude_loss_is_obeyed():
    """The residual is that loss, so the fit that minimises it has the lower one."""
    scan = small(photons=3e3)
    usual, amplitude = (dpty.reconstruct(scan, epochs=30, **noise) for noise in ({}, {"noise": "amplitude"}))
    assert amplitude.settings["method"] == "auto"
    assert amplitude.residual[-1] < 0.97 * usual.residual[-1]


@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({}, "auto"),
        ({"modes": 2, "refine_positions": True, "tolerance": 0.1}, "auto"),
        ({"phase_only": True, "probe_support": 0.9}, "auto"),
        ({"warm_up": False}, "rpie"),
        ({"slices": 2, "thickness": "10um"}, "rpie"),
        ({"total_variation": 0.05}, "rpie"),
        ({"flat_probe": True}, "rpie"),
        ({"amplitude_bounds": (0.1, 1)}, "rpie"),
        ({"boundary": "periodic", "object_shape": (48, 48)}, "rpie"),
        ({"object_step": 0.5}, "rpie"),
        ({"probe_step": 0.5}, "rpie"),
        ({"alpha": 0.5}, "rpie"),
        ({"momentum": 0}, "rpie"),
        ({"coarse_correction": False}, "rpie"),
    ],
    ids=str,
)
def test_what_only_sweeps_offer_makes_rpie_the_default(settings, method):
    assert dpty.reconstruct(small(side=5), epochs=1, **settings).settings["method"] == method


@pytest.fixture(
    scope="module",
    params=[
        ("exact-raster", {"method": "auto", "limit_aperture": False}),
        pytest.param(("background", {"method": "auto"}), marks=pytest.mark.slow),
        ("bright", {"method": "ml", "epochs": 14, **ALL_TERMS}),
    ],
    ids=["auto on a raster", "auto with a chosen term", "ml with all terms"],
)
def undisturbed(request, tmp_path_factory):
    """A stored scan, the settings, and their result on one thread."""
    instrument, settings = request.param
    store, settings = tmp_path_factory.mktemp("scan") / "scan.zarr", settings | {"tiles": 4}
    dpty.save(small(instrument), store)
    return store, settings, dpty.reconstruct(store, threads=1, **settings).load()


def test_threads_and_workers_give_the_same_bits(undisturbed, client):
    store, settings, wanted = undisturbed
    assert_identical(dpty.reconstruct(store, threads=2, **settings), wanted)
    assert_identical(dpty.reconstruct(store, client=client, **settings), wanted)


def test_a_run_that_is_left_after_every_other_epoch_gives_the_same_bits(undisturbed, tmp_path):
    """So it is resumed in the sweeps, in the likelihood's rounds, and where one hands over to the other."""
    store, settings, wanted = undisturbed
    resuming = {"output": tmp_path / "out.zarr", "resume": True, "checkpoint_every": 0, **settings}
    last = wanted.sizes["epoch"] - 1
    for stop in sorted({*range(2, min(last, 16), 2), last}):
        epochs = dpty.iterate(store, **resuming)
        next(epoch for epoch in epochs if epoch.number >= stop)
        epochs.close()
    assert_identical(dpty.reconstruct(store, **resuming), wanted)


def test_a_run_that_is_killed_in_the_likelihoods_rounds_gives_the_same_bits(tmp_path):
    store, output = tmp_path / "scan.zarr", tmp_path / "out.zarr"
    dpty.save(small(), store)
    script = (
        "import os, signal, sys, dpty\n"
        "for epoch in dpty.iterate(sys.argv[1], output=sys.argv[2], epochs=20, tiles=4, checkpoint_every=0):\n"
        "    if epoch.number == 15:\n"
        "        os.kill(os.getpid(), signal.SIGKILL)\n"
    )
    assert subprocess.run([sys.executable, "-c", script, store, output]).returncode == -signal.SIGKILL
    epochs = list(dpty.iterate(store, output=output, resume=True))
    assert epochs[0].number > 10  # the sweeps take half of the epochs at most
    assert_identical(epochs[-1].result(), dpty.reconstruct(store, epochs=20, tiles=4))

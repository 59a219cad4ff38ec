"""Frames that share a shift: the kernel stays exact, and rounding positions into classes costs no accuracy."""

import numpy as np
import pytest
import truth as model
from model_cases import STEPS, assert_close, assert_same_fit, assert_same_sums, make_case

import dpty
from dpty.ptycho.backends import array, lanes
from dpty.ptycho.backends.interface import Frames
from dpty.ptycho.model.forward import Placement
from dpty.ptycho.model.noise import Poisson
from dpty.ptycho.solvers.shift_classes import in_shift_classes


def scattered_scan(truth, photons):
    rng = np.random.default_rng(0)
    corner = rng.uniform(0, min(truth.object.shape) - 65, (260, 2))
    frames = model.frames_of(truth.object, truth.probe, corner)
    if photons:
        frames = rng.poisson(frames * photons / frames.sum((1, 2)).mean())
    return dpty.scan_from_arrays(frames, corner)


def case_in_runs(*args, **options):
    """Runs of five, one and six visits, of which the last two differ along x alone."""
    case = make_case((33, 20), *args, shifted=True, count=12, **options)
    shift = np.empty((12, 2))
    shift[case.order] = np.repeat([[0.3, -0.2], [-0.4, 0.1], [-0.4, 0.45]], [5, 1, 6], axis=0)
    return case._replace(placement=Placement(case.placement.corner, shift))


@pytest.mark.parametrize("geometry", ["far", "near"])
@pytest.mark.parametrize(("slices", "modes"), [(1, 1), (1, 3), (2, 2)])
def test_runs_of_equal_shifts_agree_with_the_model(geometry, slices, modes):
    case = case_in_runs(geometry, slices, extras=("flux",), modes=modes)
    for steps in (STEPS, STEPS._replace(probe_step=0.0)):
        fast, plain = (backend.sweep(*case.on(backend), steps) for backend in (lanes, array))
        assert_close(fast.parameters.object, plain.parameters.object, 2e-4)
        assert_close(fast.parameters.probe, plain.parameters.probe, 2e-4)
        assert_same_fit(fast.fit, plain.fit, case)

    weight = np.array([1, 2, 0, 1, 0, 0, 1, 1, 3, 1, 1, 0.0])  # a run may end with a frame that is only compared
    assert_same_sums(*(backend.back_project(*case.on(backend), weight, for_probe=True) for backend in (lanes, array)))

    case = case._replace(model=case.model.with_noise(Poisson()))
    fast, plain = (backend.gradient(*case.on(backend)).correction for backend in (lanes, array))
    assert_close(fast.object, plain.object, 2e-4)
    assert_close(fast.probe, plain.probe, 2e-4)


@pytest.mark.parametrize("divisions", [2, 3, 5])
def test_classes_move_no_frame_far_and_none_on_average(divisions):
    rng = np.random.default_rng(divisions)
    shift = np.vstack([rng.uniform(-0.5, 0.5, (300, 2)), [[0.5, -0.5]]])
    order = rng.permutation(len(shift))[:250]
    frames, sorted_order = in_shift_classes(Frames(None, Placement(np.zeros((301, 2), int), shift)), order, divisions)
    rounded = frames.placement.shift
    assert sorted(sorted_order) == sorted(order)
    assert np.count_nonzero(np.diff(rounded[sorted_order], axis=0).any(1)) == divisions**2 - 1
    assert np.abs(rounded - shift).max() < 1 / divisions
    np.testing.assert_allclose(rounded.mean(0), shift.mean(0), atol=1e-12)


@pytest.mark.parametrize("photons", [None, 1e5])
def test_rpie_ends_as_well_as_with_exact_positions(truth, photons, monkeypatch):
    scan = scattered_scan(truth, photons)
    rounded = dpty.reconstruct(scan, method="rpie", epochs=40)
    monkeypatch.setattr("dpty.ptycho.solvers.pie.in_shift_classes", lambda frames, order, divisions: (frames, order))
    exact = dpty.reconstruct(scan, method="rpie", epochs=40)
    assert rounded.residual[0] != exact.residual[0]
    assert rounded.residual[-1] < 1.02 * exact.residual[-1] + 1e-4


@pytest.mark.parametrize("photons", [None, 1e5])
def test_the_likelihood_rounds_only_as_far_as_the_noise_hides_it(truth, photons, monkeypatch):
    scan = scattered_scan(truth, photons)
    was_rounded = []

    def recorded(frames, order, divisions):
        was_rounded.append(divisions > 0)
        return in_shift_classes(frames, order, divisions)

    monkeypatch.setattr("dpty.ptycho.solvers.likelihood.in_shift_classes", recorded)
    rounded = dpty.reconstruct(scan, epochs=40)
    assert was_rounded[-1] == bool(photons)
    monkeypatch.setattr("dpty.ptycho.solvers.likelihood.in_shift_classes", lambda frames, order, _: (frames, order))
    exact = dpty.reconstruct(scan, epochs=40)
    assert rounded.residual[-1] < 1.02 * exact.residual[-1] + 1e-4

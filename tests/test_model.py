"""Every geometry, interaction, noise model, parameter, algorithm and backend, crossed with the others."""

import io
from dataclasses import dataclass, replace

import numpy as np
import pytest
import truth as independent
from model_cases import (
    DETECTOR_STEPS,
    STEPS,
    assert_close,
    assert_same_fit,
    assert_same_sums,
    make_case,
    random_field,
    steps_in_turn,
    value_of,
)

from dpty.engine import codec
from dpty.ptycho.backends import array, lanes
from dpty.ptycho.backends.interface import Algorithm
from dpty.ptycho.backends.support import Workload, unsupported
from dpty.ptycho.model.detector_noise import DetectorNoise
from dpty.ptycho.model.interaction import as_slices
from dpty.ptycho.model.noise import NOISE_MODELS, Amplitude, Poisson
from dpty.ptycho.model.parameters import FrameParameters, Parameters, SharedParameters

EXTRAS = [
    (),
    ("modes", "positions"),
    ("flux",),
    ("background",),
    ("variation",),
    ("modes", "positions", "flux", "variation"),
    ("modes", "positions", "flux", "background", "variation"),
]
NOISES = [kind.for_detector(DetectorNoise(1.0)) for kind in NOISE_MODELS.values()] + [Amplitude(0.3)]


@pytest.fixture(params=["far", "near"])
def geometry(request):
    return request.param


@pytest.fixture(params=[1, 3], ids=["thin", "sliced"])
def slices(request):
    return request.param


@pytest.fixture(params=EXTRAS, ids="+".join)
def extras(request):
    return request.param


@pytest.fixture(params=NOISES, ids=str)
def noise(request):
    return request.param


def in_double_precision(case):
    return case.with_object(case.parameters.object.astype("c16")).with_probe(case.parameters.probe.astype("c16"))


def back_projected(case):
    return array.back_project(*case.on(array), np.ones(len(case.order)), for_probe=True, locate=True)


def test_the_adjoint_is_that_of_the_forward_model(geometry, slices, extras):
    """The field is linear in the probe, and in each slice alone."""
    model, _, placement, parameters, _ = in_double_precision(make_case((12, 10), geometry, slices, extras=extras))
    placement, rng = placement.moved(parameters.per_frame.position_offset), np.random.default_rng(0)
    frames = np.array([2, 0, 3])
    waves = model.forward(parameters, placement, frames)
    correction = random_field(rng, *waves.field.shape)
    back = model.adjoint(waves, correction)

    probe = random_field(rng, *parameters.probe.shape).astype("c16")
    field = model.forward(parameters.with_probe(probe), placement, frames).field
    field = field - model.forward(parameters.with_probe(0 * probe), placement, frames).field  # the variation's part
    assert np.vdot(correction, field) == pytest.approx(np.vdot(back.probe.sum(axis=1), probe), rel=1e-5)
    for depth in range(slices):
        obj = parameters.object.copy()
        as_slices(obj)[depth] = random_field(rng, *obj.shape[-2:])
        varied = model.forward(parameters.with_object(obj), placement, frames)
        wanted = np.vdot(back.window[depth], varied.window[depth])
        assert np.vdot(correction, varied.field) == pytest.approx(wanted, rel=1e-5)


def test_corrections_are_minus_the_gradient_of_the_loss(geometry, slices, extras, noise):
    case = in_double_precision(make_case((12, 10), geometry, slices, noise, extras))
    obj, probe, rng = case.parameters.object, case.parameters.probe, np.random.default_rng(1)
    along_object, along_probe = 1e-6 * random_field(rng, *obj.shape), 1e-6 * random_field(rng, *probe.shape)
    ahead, behind = (
        gradient_of(array, case.with_object(obj + sign * along_object).with_probe(probe + sign * along_probe)).loss
        for sign in (1, -1)
    )
    here = back_projected(case)
    slope = -2 * (np.vdot(here.object, along_object) + np.vdot(here.probe, along_probe)).real
    assert (ahead - behind).sum() / 2 == pytest.approx(slope, rel=1e-4)


def test_the_position_gradient_is_that_of_the_loss(geometry, slices, noise):
    case = in_double_precision(make_case((12, 10), geometry, slices, noise, ("modes", "flux", "background"), True))
    move = np.array([1e-3, -2e-3])
    ahead, behind = (
        gradient_of(array, case._replace(placement=case.placement._replace(shift=case.placement.shift + step))).loss
        for step in (move, -move)
    )
    gradient = back_projected(case).fit.position_gradient
    np.testing.assert_allclose((ahead - behind) / 2, gradient @ move, rtol=0.02, atol=1e-4)


def gradient_of(backend, case):
    return backend.gradient(*case.on(backend), locate="position_offset" in case.parameters.names())


@pytest.mark.parametrize("backend", [array, lanes], ids=["array", "lanes"])
def test_the_gradient_by_every_parameter_is_that_of_the_loss(geometry, slices, extras, noise, backend):
    case, rng = make_case((12, 10), geometry, slices, noise, extras), np.random.default_rng(1)
    if "background" in extras:  # away from zero, where the loss is too curved for a finite step
        case = case.with_value("background", case.parameters.shared.background + 0.5)
    correction = gradient_of(backend, case).correction
    precise = in_double_precision(case)
    for name in sorted(case.parameters.names()):
        value, downhill = value_of(precise.parameters, name), value_of(correction, name)
        # A random direction, with enough of the gradient in it that the slope is never near zero.
        direction = downhill / np.abs(downhill).max() * rng.uniform(-1, 3, value.shape)
        step = (3e-4 if name == "position_offset" else 1e-6) * direction
        ahead, behind = (gradient_of(array, precise.with_value(name, value + one)).loss for one in (step, -step))
        tolerance = 0.02 if name == "position_offset" else 2e-3  # shifts are made in single precision
        assert (ahead - behind).sum() / 2 == pytest.approx(-2 * np.vdot(downhill, step).real, rel=tolerance), name


def test_gradients_agree(geometry, slices, extras, noise):
    case = make_case((21, 40), geometry, slices, noise, extras)
    case = case._replace(order=case.order[:-1])  # a frame that is left out gets no correction
    fast, plain = gradient_of(lanes, case), gradient_of(array, case)
    assert_close(fast.loss, plain.loss)
    assert_close(fast.misfit, plain.misfit)
    for backend in (lanes, array):
        assert_close(backend.losses(*case.on(backend)), plain.loss)
        assert_close(
            backend.modelled(*case.on(backend)), case.model.frames(case.parameters, case.placement, case.order)
        )
    assert fast.correction.names() == plain.correction.names() == case.parameters.names()
    for name in case.parameters.names():
        tolerance = 1e-3 if name == "position_offset" else 1e-4
        assert_close(value_of(fast.correction, name), value_of(plain.correction, name), tolerance)


def test_the_frames_are_those_of_an_independent_model(geometry, extras):
    model, _, placement, parameters, _ = make_case((12, 10), geometry, extras=extras)
    transfer = independent.fresnel((12, 10), model.geometry.pixel, 1.0, 9.0) if geometry == "near" else None
    corner = placement.moved(parameters.per_frame.position_offset).exact
    probes = np.repeat(parameters.probe[None], len(corner), axis=0)
    if "variation" in extras:
        probes[:, 0] += np.tensordot(parameters.per_frame.variation_weight, parameters.shared.probe_variation, 1)
    wanted = np.concatenate(
        [
            independent.frames_of(parameters.object, probe, [at], transfer)
            for probe, at in zip(probes, corner, strict=True)
        ]
    )
    if "flux" in extras:
        wanted = wanted * parameters.per_frame.flux[:, None, None]
    if "background" in extras:
        wanted = wanted + parameters.shared.background
    assert_close(model.frames(parameters, placement), wanted.astype("f4"))


def test_sweeps_agree_or_are_refused(geometry, slices, extras, noise):
    case = make_case((21, 40), geometry, slices, noise, extras)
    plain = array.sweep(*case.on(array), STEPS, locate=True)
    if unsupported("lanes", [Workload(case.model, Algorithm.GRADIENT, case.parameters.names())]):
        with pytest.raises(ValueError, match="does not support"):
            lanes.sweep(*case.on(lanes), STEPS)
        return
    fast = lanes.sweep(*case.on(lanes), STEPS, locate=True)
    assert_close(fast.parameters.object, plain.parameters.object, 1e-4)
    assert_close(fast.parameters.probe, plain.parameters.probe, 1e-4)
    for name in case.parameters.names() - {"object", "probe"}:
        for swept in (fast, plain):
            np.testing.assert_array_equal(value_of(swept.parameters, name), value_of(case.parameters, name))
    assert_same_fit(fast.fit, plain.fit, case)


@pytest.mark.parametrize("first_step", DETECTOR_STEPS, ids=lambda step: f"{step.algorithm.name}-{step.relaxation}")
def test_back_projections_agree_or_are_refused(geometry, slices, extras, noise, first_step):
    case = make_case((21, 40), geometry, slices, noise, extras)
    weight = np.linspace(-0.5, 1.5, len(case.order)).clip(0)
    if unsupported("lanes", [Workload(case.model, first_step.algorithm, case.parameters.names())]):
        with pytest.raises(ValueError, match="does not support"):
            lanes.back_project(*case.on(lanes), weight, first_step)
        assert np.isfinite(array.back_project(*case.on(array), weight, first_step).object).all()
        return
    states = {lanes: None, array: None}
    for step in steps_in_turn(first_step):
        fast, plain = (one.back_project(*case.on(one), weight, step, states[one], for_probe=True) for one in states)
        assert_same_sums(fast, plain)
        assert_same_fit(fast.fit, plain.fit, case)
        states = {lanes: fast.state, array: plain.state}
        case = case.with_object(case.parameters.object + 0.1 * plain.object / (plain.object_preconditioner + 1))


@pytest.mark.parametrize("step", DETECTOR_STEPS, ids=str)
def test_the_true_parameters_are_a_fixed_point_of_every_algorithm(geometry, slices, extras, noise, step):
    case = make_case((12, 10), geometry, slices, noise, extras)
    case = case._replace(amplitude=np.sqrt(case.model.frames(case.parameters, case.placement)))
    sums = array.back_project(*case.on(array), np.ones(5), step, for_probe=True)
    assert np.abs(sums.object).max() < 1e-4
    assert np.abs(sums.probe).max() < 1e-4


def test_every_loss_matches_the_amplitude_loss_at_high_counts(noise):
    modelled, measured = np.array([1e6 + 2e3], "f4"), np.array([1e6], "f4")
    assert noise.loss(modelled, measured) == pytest.approx(1, rel=0.01)
    assert noise.gradient(modelled, measured) == pytest.approx(1e-3, rel=0.01)


def test_the_poisson_gradient_is_unbiased_where_the_amplitudes_is_not():
    counts = np.random.default_rng(0).poisson(0.5, 10**6).astype("f4")
    truth = np.full_like(counts, 0.5)
    assert abs(Poisson().gradient(truth, counts).mean()) < 0.003
    assert Amplitude().gradient(truth, counts).mean() > 0.3


def test_a_parameter_that_the_fast_backends_do_not_know_is_kept_and_runs_on_the_array_backend():
    @dataclass(frozen=True, eq=False)
    class WithTilt(SharedParameters):
        tilt: np.ndarray | None = None

    case = make_case((8, 8))
    tilt = np.ones(2)
    case = case._replace(parameters=Parameters(WithTilt(case.parameters.probe, tilt=tilt), case.parameters.tile))
    assert unsupported("lanes", [Workload(case.model, Algorithm.GRADIENT, case.parameters.names())]) == ["the tilt"]
    assert array.sweep(*case.on(array), STEPS).parameters.shared.with_intensity_times(2).tilt is tilt


def test_parameters_survive_a_checkpoint_and_the_way_through_tiles():
    parameters, file = make_case((8, 8), extras=EXTRAS[-1]).parameters, io.BytesIO()
    codec.dump(parameters, file)
    file.seek(0)
    assert codec.load(file).names() == parameters.names()

    frames = [np.array([0, 3]), np.array([1, 2, 4])]
    parts = [parameters.per_frame.of_frames(numbers) for numbers in frames]
    joined = FrameParameters.joined([replace(parts[0], outlier=np.array([False, True])), parts[1]], frames)
    np.testing.assert_array_equal(joined.flux, parameters.per_frame.flux)
    np.testing.assert_array_equal(joined.position_offset, parameters.per_frame.position_offset)
    np.testing.assert_array_equal(joined.variation_weight, parameters.per_frame.variation_weight)
    assert joined.outlier.tolist() == [False, False, False, True, False]

"""The smoothness prior: its arithmetic, what it gains at a low dose, and what it must leave alone."""

import numpy as np
import pytest
from model_cases import make_case, random_field
from scipy import fft, ndimage

import dpty
from dpty.ptycho.diagnostics.scoring import contrast_error
from dpty.ptycho.model.prior import INNER, Smoothness, detail, detail_response, inner_ownership, smoothness_penalty

pytestmark = pytest.mark.filterwarnings("ignore::dpty.DataWarning")

PRIOR = Smoothness(weight=0.3, amplitude_weight=0.7)
WHOLE_BAND = (0.02, 0.5)


@pytest.fixture(scope="module")
def scan():
    return dpty.simulate_scan(instrument="low-dose", side=20, seed=5).load()


@pytest.fixture(scope="module")
def result(scan):
    return dpty.reconstruct(scan)


def test_the_penalty_has_the_gradient_of_finite_differences():
    parameters = make_case((12, 15), modes=2).parameters
    penalty = smoothness_penalty(PRIOR, parameters)
    rng = np.random.default_rng(0)
    for value, correction, changed in [
        (parameters.object, penalty.of_object, parameters.with_object),
        (parameters.probe, penalty.of_probe, parameters.with_probe),
    ]:
        step = 1e-5 * random_field(rng, *value.shape).astype(complex)
        ahead, behind = (smoothness_penalty(PRIOR, changed(value + sign * step)).loss for sign in (1, -1))
        assert (behind - ahead) / 4 == pytest.approx(np.vdot(correction, step).real, rel=2e-3)


def test_the_penalty_is_blind_to_a_factor_between_object_and_probe():
    parameters = make_case((12, 15)).parameters
    traded = parameters.with_object(parameters.object * 3j).with_probe(parameters.probe / 3j)
    assert smoothness_penalty(PRIOR, traded).loss == pytest.approx(smoothness_penalty(PRIOR, parameters).loss, rel=1e-5)


def test_overlapping_patches_share_out_the_penalty():
    parameters = make_case((20, 31)).parameters
    holders = np.ones(parameters.object.shape, np.float32)
    holders[:, 15:25] = 2
    loss, correction = 0, np.zeros_like(parameters.object)
    for patch in (np.s_[:, :25], np.s_[:, 15:]):
        own = parameters.with_object(parameters.object[patch])
        part = smoothness_penalty(PRIOR, own, inner_ownership(1 / holders[patch]))
        loss += part.loss
        correction[patch] += part.of_object
    whole = smoothness_penalty(PRIOR, parameters)
    assert loss == pytest.approx(whole.loss, rel=1e-5)
    np.testing.assert_allclose(correction, whole.of_object, atol=1e-5 * np.abs(whole.of_object).max())


def test_the_detail_has_its_stated_response():
    y, x = np.indices((9, 10))
    wave = np.exp(2j * np.pi * (0.13 * y - 0.31 * x))
    np.testing.assert_allclose(detail(wave), detail_response(0.13, -0.31) * wave[INNER], atol=1e-6)


def test_the_prior_takes_the_noise_and_leaves_the_sample(scan, result):
    plain = dpty.reconstruct(scan, smoothness_prior=False)
    assert "smoothness" in result.attrs and "smoothness" not in plain.attrs
    assert contrast_error(scan, result, WHOLE_BAND) < 0.5 * contrast_error(scan, plain, WHOLE_BAND)
    assert contrast_error(scan, result, (0.02, 0.12)) < contrast_error(scan, plain, (0.02, 0.12))
    assert result.converged
    assert dpty.verdict(result).level == "good"


def test_the_unlit_rim_stays_calm(result):
    obj = result.object.values
    roughness = np.abs(ndimage.laplace(obj))
    assert roughness[~result.illuminated.values].mean() < roughness[result.illuminated.values].mean()


def test_going_on_from_a_result_keeps_its_prior(scan, result):
    longer = dpty.reconstruct(scan, object=result, epochs=30)
    assert longer.smoothness == result.smoothness
    assert contrast_error(scan, longer, WHOLE_BAND) < 1.1 * contrast_error(scan, result, WHOLE_BAND)


def test_tiles_leave_no_seam_in_the_prior(scan):
    one, four = (dpty.reconstruct(scan, tiles=tiles, epochs=25) for tiles in (1, 4))
    assert float(dpty.compare(one, four).error) < 0.2 * contrast_error(scan, one, WHOLE_BAND) + 0.05


@pytest.mark.parametrize("radians", [0.3, 0.08])
def test_a_fine_grating_keeps_its_contrast(radians):
    """The fainter one is far below the noise of a pixel, and shows only as a peak in the spectrum."""
    lens = dpty.simulate_scan(instrument="low-dose", side=2).true_probe.values[0]
    rng = np.random.default_rng(0)
    grating = np.exp(2j * np.pi * np.arange(150) / 5) * np.ones((150, 1))
    obj = np.exp(1j * radians * grating.real + 2j * ndimage.gaussian_filter(rng.normal(size=grating.shape), 4))
    corner = rng.integers(0, 86, (700, 2))
    waves = fft.fft2([lens * obj[y : y + 64, x : x + 64] for y, x in corner], norm="ortho")
    frames = rng.poisson(np.abs(fft.fftshift(waves, axes=(1, 2))) ** 2)
    found = dpty.reconstruct(dpty.scan_from_arrays(frames, corner), probe=lens[None], orientation=0)
    assert "smoothness" in found.attrs
    middle = np.s_[45:105, 45:105]
    phase = np.angle(found.object.values[middle] / found.object.values[middle].mean())
    assert 2 * abs(np.mean(phase * grating[middle])) == pytest.approx(radians, rel=0.15)
    assert dpty.verdict(found).level == "good"


def test_only_noisy_scans_and_the_default_method_get_it_unasked(scan):
    bright = dpty.simulate_scan(side=8, size=32).load()
    assert "smoothness" not in dpty.reconstruct(bright).attrs
    assert "smoothness" in dpty.reconstruct(bright, smoothness_prior=True).attrs
    assert "smoothness" not in dpty.reconstruct(scan, method="ml", epochs=2).attrs
    assert "smoothness" in dpty.reconstruct(scan, method="ml", epochs=2, smoothness_prior=True).attrs
    with pytest.raises(dpty.InputError, match="auto or ml"):
        dpty.reconstruct(scan, method="rpie", smoothness_prior=True)

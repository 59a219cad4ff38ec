"""Electron scans in their own terms."""

import numpy as np
import pytest
import truth as model

import dpty
from dpty.ptycho.diagnostics.scoring import contrast_error

WAVELENGTH, ANGLE = 1.96875e-12, 0.8e-3  # at 300 kV, and per pixel
PIXEL, RADIUS = WAVELENGTH / (64 * ANGLE), 64 * 0.045**0.5  # of the object, and of the model's disc
GRID = np.indices((9, 11)).reshape(2, -1).T * [6.0, 5.0]
TERMS = {"voltage": "300kV", "scan_step": (6 * PIXEL, 5 * PIXEL), "defocus": "-20nm"}


def turned(degrees):
    place = (GRID[:, 1] + 1j * GRID[:, 0]) * np.exp(1j * np.radians(degrees))
    return np.column_stack([place.imag, place.real])


@pytest.fixture(scope="module")
def cube(truth):
    corner = turned(30) - turned(30).min(0)
    frames = model.frames_of(truth.object, truth.probe * 0.04, corner)
    return np.random.default_rng(0).poisson(frames).astype("u2").reshape(9, 11, 64, 64)


def test_the_disc_calibrates_a_raster_and_all_survives_a_store(cube, tmp_path):
    options = TERMS | {"convergence_angle": RADIUS * ANGLE, "rotation": "30deg"}
    scan = dpty.scan_from_arrays(cube, **options)
    np.testing.assert_allclose(scan.angular_pixel, ANGLE, rtol=0.01)
    np.testing.assert_allclose(scan.wavelength, WAVELENGTH, rtol=1e-5)
    np.testing.assert_allclose(scan.position / PIXEL, turned(30), atol=1e-9)
    assert (scan.radiation, float(scan.defocus)) == ("electron", pytest.approx(-2e-8))
    dpty.save(scan, tmp_path / "scan.zarr")
    for again in ({}, options):
        assert dpty.open(tmp_path / "scan.zarr", **again).equals(scan)
    for change, expected in [
        ({"rotation": "-10deg"}, turned(-10)),
        ({"scan_step": (12 * PIXEL, 10 * PIXEL)}, 2 * turned(30)),
    ]:
        np.testing.assert_allclose(dpty.open(tmp_path / "scan.zarr", **change).position / PIXEL, expected, atol=1e-9)


def test_a_stated_calibration_counts_before_the_disc(cube):
    with pytest.warns(dpty.DataWarning, match=r'angular_pixel="0\.(79|80)'):
        scan = dpty.scan_from_arrays(cube, **TERMS, angular_pixel="1mrad", convergence_angle=RADIUS * ANGLE)
    np.testing.assert_allclose(scan.angular_pixel, 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "convergence_angle= or angular_pixel="),
        ({"voltage": 300}, "like 300kV"),
        ({"rotation": 85}, "like 85deg"),
        ({"convergence_angle": 20}, "like 20mrad"),
        ({"energy": "300keV"}, "not both"),
        ({"scan_shape": "10,11"}, "110 positions, but there are 99 frames"),
        ({"scan_step": None}, "or scan_step="),
        ({"position_unit": "nm"}, "its own unit"),
    ],
)
def test_mistakes_are_named(cube, options, message):
    with pytest.raises(dpty.InputError, match=message):
        dpty.scan_from_arrays(cube, **TERMS | options)


def test_frames_without_a_disc_cannot_calibrate():
    with pytest.raises(dpty.InputError, match="no whole bright-field disc"):
        dpty.scan_from_arrays(np.ones((3, 3, 32, 32)), **TERMS, convergence_angle="20mrad")


def test_positive_defocus_puts_the_focus_before_the_sample(truth):
    aperture = np.abs(np.fft.fft2(truth.probe))
    probe = np.fft.fftshift(np.fft.ifft2(aperture * model.fresnel((64, 64), [PIXEL] * 2, WAVELENGTH, 5e-8)), (1, 2))
    cube = model.frames_of(truth.object, probe, GRID).reshape(9, 11, 64, 64)
    right, wrong = (
        dpty.reconstruct(
            dpty.scan_from_arrays(cube, **TERMS | {"defocus": defocus}, angular_pixel=ANGLE), warm_up=False, epochs=4
        ).residual[-1]
        for defocus in ("50nm", "-50nm")
    )
    assert right < 0.5 * wrong


@pytest.mark.filterwarnings("ignore::dpty.DataWarning")
@pytest.mark.parametrize("seed", [1, 14, 590437])
def test_a_focused_scan_finds_its_rotation_even_near_a_right_angle(seed):
    """These are turned by 91.7, 137.7 and -90.6 degrees. The second has dopants that can mislead its scoring."""
    scan = dpty.simulate_scan(instrument="focused-electrons", seed=seed).load()
    result = dpty.reconstruct(scan)
    along_a_row = result.position.values[31] - result.position.values[0]
    assert np.degrees(np.arctan2(*along_a_row)) == pytest.approx(np.degrees(float(scan.true_rotation)), abs=0.3)
    assert contrast_error(scan, result, (0.04, 0.3)) < 0.1

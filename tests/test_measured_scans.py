"""Measured scans, and the reference scan with its own scoring. Residuals are recomputed from the stores."""

import bz2
import importlib.util
import io
import sys

import h5py
import numpy as np
import pytest
import truth as model
import xarray as xr
from scipy import ndimage

import dpty
from dpty.ptycho.diagnostics.scoring import object_error

FAR = "data/siemens-far-field/siemens-star-small.npz.bz2"
NEAR = "data/siemens-near-field/PETRAIII_P25_Near_Field_Ptycho.cxi"


def spokes(result, radius):
    """The strongest angular harmonic of the phase on a circle about the star's centre, and its share of the power."""
    phase, angle = np.angle(result.object.values), np.linspace(0, 2 * np.pi, 512, endpoint=False)
    centres = np.array(phase.shape) // 2 + np.mgrid[-40:41:2, -40:41:2].reshape(2, -1).T
    circles = centres.T[:, :, None] + radius * np.array([np.sin(angle), np.cos(angle)])[:, None]
    power = np.abs(np.fft.rfft(ndimage.map_coordinates(phase, circles, order=1))[:, 1:]) ** 2
    share = (power / power.sum(1, keepdims=True))[:, 9:]
    return 10 + int(share.max(0).argmax()), float(share.max())


def far_frames(shared):
    return np.fft.fftshift(np.load(io.BytesIO(bz2.decompress((shared / FAR).read_bytes())))["data"][0], axes=(1, 2))


def near_frames(shared):
    with h5py.File(shared / NEAR) as file:
        return file["entry_1/data_1/data"][()]


def opened(shared, name):
    return dpty.open(shared / name, **({"near_field": True, "focus_distance": "3.65mm"} if name == NEAR else {})).load()


def test_a_near_field_scan_taken_for_far_field_is_recognised(shared):
    with pytest.raises(dpty.InputError, match=r"near_field=True.*focus_distance=.* roughly 3\.\d mm"):
        dpty.reconstruct(shared / NEAR)
    with pytest.warns(dpty.DataWarning, match="near_field=True"):
        dpty.reconstruct(shared / NEAR, epochs=3, near_field=False)


@pytest.mark.slow
def test_far_field(shared, cli):
    assert "were centred" in cli("reconstruct", shared / FAR, "-o", "far.zarr").stderr
    result = xr.open_zarr("far.zarr", consolidated=False).load()
    assert model.stored_residual(result, far_frames(shared)) <= 0.095
    assert result.y.attrs["units"] == "pixel"
    assert spokes(result, 70)[1] > 0.5


def test_near_field(shared, cli):
    cli("reconstruct", shared / NEAR, "-o", "near.zarr", "--near-field", "--focus-distance", "3.65mm")
    result = xr.open_zarr("near.zarr", consolidated=False).load()
    assert model.stored_residual(result, near_frames(shared)) <= 0.038
    assert result.converged and result.sizes["epoch"] < 150  # later epochs only fit the model's errors into the rim
    assert float(result.x[1] - result.x[0]) == pytest.approx(55e-6 * 3.65e-3 / (1.12 + 3.65e-3), rel=1e-5)
    assert spokes(result, 45)[1] > 0.5


@pytest.mark.filterwarnings("ignore::dpty.DataWarning")
@pytest.mark.parametrize(
    ("name", "modes", "ceiling"),
    [(FAR, 3, 0.095), pytest.param(NEAR, 2, 0.044, marks=pytest.mark.slow)],
    ids=["far", "near"],
)
def test_modes(shared, name, modes, ceiling):
    scan = opened(shared, name)
    assert model.stored_residual(dpty.reconstruct(scan, method="rpie", modes=modes), scan.intensity.values) <= ceiling


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dpty.DataWarning")
@pytest.mark.parametrize("name", [FAR, NEAR], ids=["far", "near"])
def test_every_orientation_gives_the_same_star(shared, name):
    scan, stars = opened(shared, name), []
    for code in range(8):
        stated = (scan.position.values * [-1 if code & 2 else 1, -1 if code & 1 else 1])[:, :: -1 if code & 4 else 1]
        result = dpty.reconstruct(
            scan.assign(position=scan.position.copy(data=stated)), method="rpie", refine_positions=False
        )
        stars.append(result.object.values)
    shape = scan.intensity.shape[1:]
    centres = np.array(stars[0].shape) // 2 + np.mgrid[-50:51:10, -50:51:10].reshape(2, -1).T
    for star in stars[1:]:
        twins = [star, star[::-1, ::-1].conj()][: 1 + (name == FAR)]
        assert min(object_error(stars[0], one, centres, shape) for one in twins) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dpty.DataWarning")
def test_a_low_dose_electron_scan_shows_its_beads(shared):
    frames = np.load(shared / "data/electron-particles/scan.npz")["frames"]
    scan = dpty.scan_from_arrays(frames, voltage="300kV", convergence_angle="1.03mrad", scan_step="3.125nm")
    result = dpty.reconstruct(scan)
    assert result.converged
    along_a_row = result.position.values[31] - result.position.values[0]
    assert np.degrees(np.arctan2(*along_a_row)) == pytest.approx(121, abs=3)
    smooth = ndimage.gaussian_filter(result.object.values, 3)[result.illuminated.values]
    beads = np.argsort(np.abs(smooth))[:100]
    assert np.angle(smooth[beads].sum() / smooth.sum()) > 3 * np.angle(smooth / smooth.sum()).std()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dpty.DataWarning")
def test_twenty_frames_give_the_wide_ring_beam(shared):
    result = dpty.reconstruct(shared / "data/ring-beam/test235_truncated.npz", pixel_size="4nm", crop=256)
    light = (np.abs(result.probe.values) ** 2).sum(0)
    radius = np.hypot(*(np.indices(light.shape) - np.reshape(ndimage.center_of_mass(light), (2, 1, 1))))
    assert np.quantile(radius, 0.5, weights=light, method="inverted_cdf") == pytest.approx(44, abs=6)
    assert result.residual[-1] <= 0.07


def test_reference_scan(shared, tmp_path):
    spec = importlib.util.spec_from_file_location("reference", shared / "tools/reference.py")
    reference = sys.modules["reference"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(reference)
    truth = reference.make_truth()
    reference.write_cxi(tmp_path / "reference.cxi", truth)
    assert reference.object_error(truth, dpty.reconstruct(tmp_path / "reference.cxi").object.values) <= 0.03
    assert reference.object_error(truth, dpty.reconstruct(tmp_path / "reference.cxi", tiles=16).object.values) <= 0.03


@pytest.mark.slow
@pytest.mark.parametrize("method", ["epie", "saf", "drs", "poisson-drs", "raar"])
def test_other_methods_give_the_star(shared, method):
    with pytest.warns(dpty.DataWarning, match="centred"):
        result = dpty.reconstruct(shared / FAR, method=method, epochs=150)
    assert spokes(result, 70)[1] > 0.5

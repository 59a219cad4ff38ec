"""What follows the last epoch: the lit area, the twin, the record of choices, and the evidence for the verdict."""

import h5py
import numpy as np
import pytest
import truth as model
from scipy import fft, ndimage

import dpty
from dpty.ptycho.diagnostics.illuminated import Illuminated
from dpty.ptycho.initialise.orientation import Orientation
from dpty.ptycho.model.forward import ForwardModel, Placement
from dpty.ptycho.model.geometry import FarField
from dpty.ptycho.model.parameters import FrameParameters, Parameters, SharedParameters, TileParameters
from dpty.ptycho.sense import radiation_of, twin_orientation

pytestmark = pytest.mark.filterwarnings("ignore::dpty.DataWarning")
SIZE, PIXEL, WAVELENGTH = 48, 1e-8, 1.4e-10
CURVATURE = 50  # in pixels squared, for a beam 22 pixels wide that converges
MODEL = ForwardModel(FarField((SIZE, SIZE)))
X_RAYS = {"wavelength": WAVELENGTH}


def scan_of(sense=1, photons=1e6, absorption=0.3, drift=0.0, side=12, **geometry):
    """Matter as X-rays see it. With a `sense` of -1 the file states its positions turned by half a circle."""
    rng = np.random.default_rng(0)
    corner = np.indices((side, side)).reshape(2, -1).T * 60 / side + rng.uniform(0, 3, (side**2, 2))
    thickness = ndimage.gaussian_filter(rng.standard_normal((120, 120)), 2)
    obj = np.exp(-(absorption + 1j) * np.maximum(thickness / thickness.std(), 0) / 2)
    k = np.hypot(fft.fftfreq(SIZE)[:, None], fft.fftfreq(SIZE))
    probe = fft.fftshift(fft.ifft2((k < 0.22) * np.exp(1j * np.pi * CURVATURE * k**2)))[None]
    probe *= np.sqrt(photons) / np.linalg.norm(probe)
    shared = SharedParameters(probe, None, probe * np.linspace(-2, 2, SIZE))
    per_frame = FrameParameters(variation_weight=drift * (1j + 0.5) * rng.uniform(-1, 1, (side**2, 1)))
    frames = MODEL.frames(Parameters(shared, TileParameters(obj, per_frame)), Placement.at(corner))
    return dpty.scan_from_arrays(rng.poisson(frames), sense * corner * PIXEL, pixel_size=PIXEL, **geometry)


def residual_of(result, scan):
    """Return the residual of the frames that the stored variables give."""
    stored = {name: result[name].values for name in result.data_vars}
    corner = (stored["position"] - [float(result.y[0]), float(result.x[0])]) / PIXEL - SIZE // 2
    shared = SharedParameters(stored["probe"], stored.get("background"), stored.get("probe_variation"))
    per_frame = FrameParameters(flux=stored.get("flux"), variation_weight=stored.get("variation_weight"))
    frames = MODEL.frames(Parameters(shared, TileParameters(stored["object"], per_frame)), Placement.at(corner))
    measured = np.sqrt(scan.intensity.values)
    return np.linalg.norm(np.sqrt(frames) - measured) / np.linalg.norm(measured)


def is_matter(result):
    lit = result.object.values[result.illuminated.values]
    return np.corrcoef(np.abs(lit), np.angle(lit))[0, 1] > 0.5


def used(result):
    return {choice["term"] for choice in result.attrs["choices"] if choice["used"]}


def codes(result):
    return {finding.code for finding in dpty.verdict(result).findings}


def test_the_lit_area_is_the_scanned_one_in_any_block():
    beam = np.hypot(*np.mgrid[-16:16, -16:16]) < 6
    lit = Illuminated(beam.astype(float), np.indices((10, 20)).reshape(2, -1).T * 4.0, (68, 108))
    whole = lit[:, :]
    assert whole[16:53, 16:93].all() and not whole[:10].any() and not whole[:, 99:].any()
    assert np.array_equal(lit[5:40:2, 70:200], whole[5:40:2, 70:])


def test_a_twin_is_turned_round_reproduces_its_frames_and_runs_on(tmp_path):
    scan = scan_of(sense=-1, drift=0.3, **X_RAYS)
    options = {"output": tmp_path / "result.zarr", "probe_variation": 2, "modes": 1, "tiles": 2}
    result = dpty.reconstruct(scan, epochs=30, **options).load()
    last = float(result.residual[-1])
    assert is_matter(result) and result.orientation == 3 and "twin-chosen" in result.warning_codes
    assert residual_of(result, scan) == pytest.approx(last, rel=1e-3)
    assert np.abs(result.variation_weight.values.mean(0)).max() < 1e-6

    dpty.export(result, tmp_path / "result.cxi")
    with h5py.File(tmp_path / "result.cxi") as file:
        assert np.array_equal(file["entry_1/process_1/variation_weight"], result.variation_weight)
    dpty.report(result, tmp_path / "report.html")
    assert "where the sample absorbs" in (tmp_path / "report.html").read_text(encoding="utf-8").split('id="choices"')[1]

    longer = dpty.reconstruct(scan, epochs=33, resume=True, **options)
    assert is_matter(longer) and longer.orientation == 3 and "twin" in used(longer)
    assert longer.sizes["epoch"] == 33 and longer.residual.values[30:].max() < 1.01 * last
    for components, most in ((None, 1.01), (3, 1.01), (1, 1.5)):
        again = dpty.reconstruct(scan, object=result, probe_variation=components, epochs=1)
        assert again.sizes["component"] == (components or 2) and float(again.residual[0]) < most * last
    assert "probe_variation" not in dpty.reconstruct(scan, object=result, probe_variation=0, epochs=1)


def test_a_right_image_is_left_alone_and_trusted():
    result = dpty.reconstruct(scan_of(**X_RAYS))
    assert is_matter(result) and result.orientation == 0 and "twin" not in used(result)
    assert dpty.verdict(result).level == "good" and result.evidence["misfit"] == pytest.approx(1, abs=0.2)
    assert result.evidence["gain"] == pytest.approx(1) and result.evidence["counts"]
    del result.attrs["evidence"]
    assert dpty.verdict(result).level == "good"


@pytest.mark.parametrize(("geometry", "settings"), [({}, {}), (X_RAYS, {"orientation": 0})])
def test_nothing_is_turned_without_knowledge_or_against_the_user(geometry, settings):
    result = dpty.reconstruct(scan_of(sense=-1, **geometry), **settings)
    assert result.orientation == 0 and not is_matter(result) and dpty.verdict(result).level == "good"
    assert ("twin-undecided" in codes(result)) == (not settings)


def test_the_sign_of_a_stated_defocus_decides():
    defocus = -3 * CURVATURE * PIXEL**2 / WAVELENGTH  # too large to start from
    result = dpty.reconstruct(scan_of(sense=-1, absorption=0, defocus=defocus, **X_RAYS))
    assert result.orientation == 3 and "twin-decided" in codes(result)


@pytest.mark.parametrize("code", range(8))
def test_a_turned_twin_has_no_flip_but_that_of_x(code):
    orientation, position = Orientation(code, np.radians(-59)), np.array([[1.0, 2.0], [-3.0, 0.5]])
    twin = twin_orientation(orientation)
    assert twin.code in (0, 1)
    assert np.allclose(twin.applied(position, np.ones(2)), -orientation.applied(position, np.ones(2)))
    assert code or np.degrees(twin.angle) == pytest.approx(121)


def test_the_radiation_is_named_only_where_it_is_sure():
    found = [radiation_of(False, wavelength) for wavelength in (None, 2e-12, 1e-10, 1e-7, 633e-9)]
    assert found == [None, None, "x-ray", None, "light"] and radiation_of(True, None) == "electron"


def test_a_chosen_pure_phase_is_kept_and_a_passed_over_probe_is_named_again():
    scan = scan_of(absorption=0, **X_RAYS)
    stray = np.random.default_rng(0).normal(size=(1, SIZE, SIZE)) + 0j
    scan = scan.assign(probe=(("mode", "probe_y", "probe_x"), stray))
    result = dpty.reconstruct(scan, phase_only=True)
    result.attrs["choices"].append({"term": "pure phase", "used": True, "reason": "It fitted."})
    again = dpty.reconstruct(scan, object=result, epochs=3)
    assert all("file-probe-passed-over" in one.warning_codes for one in (result, again))
    assert np.allclose(np.abs(again.object), 1, atol=1e-4) and "pure phase" in used(again)
    assert "pure phase" not in used(dpty.reconstruct(scan, object=result, epochs=1, phase_only=False))


@pytest.mark.slow
def test_at_a_low_dose_right_and_wrong_are_told_apart_with_the_cure_first():
    scan = scan_of(photons=600, side=30, **X_RAYS)
    right = dpty.reconstruct(scan)
    assert dpty.verdict(right).level == "good" and "halves-agree" in codes(right)
    for settings, cure in [({"method": "rpie"}, "auto"), ({"epochs": 2}, "Run longer"), ({"turn": "40deg"}, "turn=")]:
        found = dpty.verdict(dpty.reconstruct(scan, **settings))
        assert found.level != "good" and cure in found.advice[0], found


def test_only_the_last_epoch_is_inspected():
    results = [epoch.result() for epoch in dpty.iterate(scan_of(), method="rpie", epochs=2)]
    assert ["evidence" in result.attrs for result in results] == [False, True]
    assert all(result.illuminated.values.any() for result in results)


def test_the_halves_leave_out_the_edges_that_the_start_has_masked(monkeypatch):
    """The frames are cut from a wider field, so that light crosses their edges."""
    monkeypatch.setattr("dpty.ptycho.diagnostics.inspection.BRIGHT_MISFIT", np.inf)  # so that the halves are compared
    rng = np.random.default_rng(0)
    wide = (96, 96)
    probe = (8 * np.exp(1j * model.relief(wide, rng)))[None].astype("c8")
    truth = model.simulate(wide, side=6, probe=probe, transfer=model.fresnel(wide, (1.0, 1.0), 1.0, 12.0))
    geometry = {"wavelength": 1e-10, "distance": 0.12, "detector_pixel": 1e-6, "near_field": True}
    scan = dpty.scan_from_arrays(truth.frames[:, 16:-16, 16:-16], truth.corner * 1e-6, **geometry)
    result = dpty.reconstruct(scan, modes=1, refine_positions=False, probe_variation=0)
    assert any(choice["term"] == "masked edges" for choice in result.attrs["choices"])
    assert max(result.attrs["evidence"]["bias"], result.attrs["evidence"]["discord"]) < 0.05

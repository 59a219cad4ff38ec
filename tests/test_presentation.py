"""Amplitude and phase, exports and comparisons, against objects whose truth is known."""

import inspect
import json

import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image

import dpty


@pytest.fixture(scope="module")
def made():
    return dpty.simulate_scan(side=14, size=64, pattern="spiral").load()


@pytest.fixture(scope="module")
def result(made):
    return dpty.reconstruct(made)


def with_object(result, values):
    return result.assign(object=result.object.copy(data=values.astype("c8")))


@pytest.mark.parametrize("has_mask", [True, False])
def test_a_phase_of_many_turns_comes_back_unwrapped_and_level(result, has_mask):
    y, x = np.indices(result.object.shape) - np.array(result.object.shape)[:, None, None] / 2
    hill = 20 * np.exp(-(y**2 + x**2) / 30**2)
    tilted = with_object(result, 0.5 * np.exp(1j * (hill + 0.9 * y - 2.0 * x)))
    images = dpty.images(tilted if has_mask else tilted.drop_vars("illuminated"))

    is_lit = images.phase.notnull().values
    assert is_lit.sum() == pytest.approx(int(result.illuminated.sum()), rel=0.01)
    assert is_lit[0].any() and is_lit[:, -1].any() and not is_lit.all()
    assert np.allclose(images.amplitude.values[is_lit], 0.5)
    wanted = result.object.copy(data=hill).sel(y=images.y, x=images.x).values[is_lit]
    plane = np.column_stack([np.ones(is_lit.sum()), *np.nonzero(is_lit)])
    assert np.allclose(images.phase.values[is_lit], wanted - plane @ np.linalg.lstsq(plane, wanted)[0], atol=1e-3)


def test_exports(result, cli, tmp_path):
    dpty.save(result, "r.zarr")
    for words in ("-o a.png", "a.pdf", "-o a.svg", "-o a.nc", "-o lit.nc --illuminated", "-o a.tif --illuminated"):
        cli("export", "r.zarr", *words.split())
    assert Image.open("a.png").width > 1920
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")

    images = dpty.images("r.zarr")
    assert np.array_equal(tifffile.imread("a.tif"), [images.phase, images.amplitude], equal_nan=True)
    xr.testing.assert_equal(xr.load_dataset("lit.nc").phase, images.phase)
    whole = xr.load_dataset("a.nc")
    assert np.array_equal(whole.object_real + 1j * whole.object_imag, result.object)
    assert json.loads(whole.settings)["method"] == "auto"
    images.to_netcdf("own.nc")

    assert "Choose from" in cli("export", "r.zarr", "-o", "b.cxi", "--illuminated", status=2).output
    assert "one output" in cli("export", "r.zarr", status=2).output
    assert dpty.plot("r.zarr").axes[0].get_title() == "Object amplitude"


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_an_export_replaces_only_netcdf_that_was_exported(result, tmp_path, engine):
    measured = xr.Dataset({"frames": (("frame", "y", "x"), np.ones((2, 3, 3)))})
    measured.to_netcdf(tmp_path / "measured.nc", engine=engine)
    for illuminated in (False, True):
        dpty.export(result, tmp_path / "exported.nc", illuminated=illuminated, overwrite=True)
        with pytest.raises(dpty.InputError, match="never replaces"):
            dpty.export(result, tmp_path / "measured.nc", illuminated=illuminated, overwrite=True)
    assert xr.load_dataset(tmp_path / "measured.nc").equals(measured)
    assert "phase" in xr.load_dataset(tmp_path / "exported.nc")


def test_pulses_and_thick_samples_export_too(made, tmp_path):
    pulse = dpty.reconstruct(dpty.simulate_trace(size=64))
    thick = dpty.reconstruct(made, method="ePIE", slices=2, thickness="1mm", epochs=2)
    for number, result in enumerate((pulse, thick)):
        for suffix in (".png", ".nc"):
            dpty.export(result, tmp_path / f"{number}{suffix}")
    assert float(xr.load_dataset(tmp_path / "0.nc").fwhm) == float(pulse.fwhm)
    dpty.export(thick, tmp_path / "thick.tif", illuminated=True)
    assert np.array_equal(tifffile.imread(tmp_path / "thick.tif")[:, 0], dpty.images(thick).phase, equal_nan=True)
    with pytest.raises(dpty.InputError, match="no image"):
        dpty.compare(thick, pulse)


@pytest.mark.parametrize("is_twin", [False, True])
def test_a_comparison_sees_through_the_ambiguities_and_measures_the_rest(result, is_twin):
    values, lit = result.object.values, result.illuminated.values
    contrast = values[lit].std()
    noise = np.random.default_rng(0).normal(size=(*values.shape, 2)) @ [1, 1j] * 0.1 * contrast / 2**0.5
    y, x = np.indices(values.shape)
    other = with_object(result, np.roll(values + noise, (3, -2), (0, 1)) * 2j * np.exp(0.3j * y - 0.1j * x))
    other["illuminated"] = other.illuminated.roll(y=3, x=-2)
    if is_twin:
        other = with_object(other, other.object.values[::-1, ::-1].conj())
        other["illuminated"] = other.illuminated.copy(data=other.illuminated.values[::-1, ::-1])
    found = dpty.compare(result, other)
    assert found.is_twin == is_twin
    assert float(found.error) == pytest.approx(0.1, rel=0.15)
    assert found.ring_correlation[2] > 0.99


def test_a_comparison_across_pixel_sizes(made, result, cli):
    dpty.save(result, "whole.zarr")
    dpty.reconstruct(made, crop=48, output="cropped.zarr")
    assert float(dpty.compare("cropped.zarr", "whole.zarr").error) < 0.2
    assert "half period" in cli("compare", "whole.zarr", "cropped.zarr", "-o", "c.png").output
    unrelated = dpty.reconstruct(dpty.simulate_scan(instrument="partially-coherent", side=10), modes=1, epochs=5)
    assert float(dpty.compare(result, unrelated).error) > 0.8


def test_the_report_shows_the_geometry_and_a_frame_beside_its_model(made, result, tmp_path):
    measured = made.intensity.values[result.measured_frame.frame]
    assert np.allclose(result.measured_frame, measured, rtol=1e-5)
    assert np.mean((result.modelled_frame.values - measured) ** 2) < 2 * measured.mean()
    dpty.report(result, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert all(text in page for text in ("2.5 m", "scan step", "140 pm"))


def test_settings_complete_in_a_notebook():
    for function in (dpty.reconstruct, dpty.iterate, dpty.watch, dpty.open, dpty.scan_from_arrays):
        assert "focus_distance" in inspect.signature(function).parameters

"""Writes one scan in each format, from the formats' descriptions. Shares no code with dpty.

Each writer takes a folder and the scan, and returns the path to open and the options that the format needs.
"""

import h5py
import hdf5plugin
import numpy as np
import tifffile
import truth as model
from scipy.io import savemat
from truth import DETECTOR_PIXEL, DISTANCE, GEOMETRY, WAVELENGTH

KEV = 1.239841984e-9 / WAVELENGTH


def hdf5(path, entries, **options):
    """A value may be a pair of the data and their attributes. With None for data, they are those of a group."""
    with h5py.File(path, "w", **options) as file:
        for name, value in entries.items():
            value, attrs = value if isinstance(value, tuple) else (value, {})
            if value is None:
                file.require_group(name)
            else:
                file[name] = value
            if attrs:
                file[name].attrs.update(attrs)
    return path


def matlab73(path, arrays):
    hdf5(path, {name: np.atleast_2d(value).T for name, value in arrays.items()}, userblock_size=512)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def metres(scan):
    return scan.corner * scan.pixel


def side_file(folder, scan):
    rows = [f"{n},{x * 1e6:.17g},{y * 1e6:.17g}" for n, (y, x) in enumerate(metres(scan))]
    (folder / "motors.csv").write_text("\n".join(["frame,x (um),y (um)", *rows]))
    return {"positions": folder / "motors.csv"}


def cube(scan):
    return scan.frames.reshape(len(np.unique(scan.corner[:, 0])), -1, *scan.frames.shape[1:])


def step(scan):
    return metres(scan).max(0) / (np.array(cube(scan).shape[:2]) - 1)


def cxi(folder, scan):
    return model.write_cxi(folder / "scan.cxi", scan), {}


def nxcxi(folder, scan, changes=None):
    detector, (y, x) = "entry_1/instrument_1/detector_1/", metres(scan).T
    entries = {
        "entry_1/definition": "NXcxi_ptycho",
        "entry_1/instrument_1/source_1/energy": (3.0, {"units": "GeV"}),
        "entry_1/instrument_1/beam_1/energy": (KEV, {"units": "keV"}),
        detector + "data": cube(scan),
        detector + "distance": (DISTANCE * 1e3, {"units": "mm"}),
        **{f"{detector}{axis}_pixel_size": (DETECTOR_PIXEL * 1e6, {"units": "um"}) for axis in "xy"},
        "sample_1/transformations/x": (x.reshape(cube(scan).shape[:2]) * 1e6, {"units": "um"}),
        "sample_1/transformations/y": (y.reshape(cube(scan).shape[:2]) * 1e9, {"units": "nm"}),
    }
    return hdf5(folder / "scan.nxs", entries | {detector + name: v for name, v in (changes or {}).items()}), {}


def ptyd(folder, scan, weights=None):
    entries = {"meta/energy": KEV, "meta/distance": DISTANCE, "meta/psize": [DETECTOR_PIXEL] * 2}
    entries["meta/center"] = (np.void(b"not to be loaded"), {"type": "pickle"})
    entries["meta/num_frames"] = (np.zeros(1), {"type": "None"})
    for number, part in enumerate(np.array_split(np.arange(len(scan.frames)), 12)):
        chunk = {"data": scan.frames[part], "positions": metres(scan)[part], "indices": part}
        chunk["weights"] = np.zeros(0) if weights is None else weights[part]
        hdf5(folder / f"scan.ptyd.part{number:03}", chunk)
        entries[f"chunks/{number}"] = h5py.ExternalLink(f"scan.ptyd.part{number:03}", "/")
    return hdf5(folder / "scan.ptyd", entries), {}


def _ptylab(scan):
    return {"encoder": metres(scan), "wavelength": WAVELENGTH, "dxd": DETECTOR_PIXEL, "zo": DISTANCE}


def ptylab(folder, scan):
    stored = scan.frames[:, :, ::-1].swapaxes(1, 2)  # which orientation 5 undoes
    return hdf5(folder / "scan.hdf5", _ptylab(scan) | {"ptychogram": stored, "orientation": 5}), {}


def ptylab_from_matlab(folder, scan):
    return matlab73(folder / "scan.mat", _ptylab(scan) | {"ptychogram": np.moveaxis(scan.frames, 0, -1)}), {}


def fold_slice(folder, scan, unit=1.0, wavelength=WAVELENGTH):
    (y, x), pixel = metres(scan).T / unit, scan.pixel / unit
    para = {"ppX": x[None], "ppY": y[None], "lambda": [wavelength / unit], "dx": pixel}
    hdf5(folder / "data_roi0_para.hdf5", para)
    return hdf5(folder / "data_roi0_dp.hdf5", {"dp": np.moveaxis(scan.frames, 0, -1).T}), {}


def empad(folder, scan):
    """Needs frames of 128 x 128, and one step for both axes."""
    rows, columns = cube(scan).shape[:2]
    np.pad(scan.frames, [(0, 0), (0, 2), (0, 0)], constant_values=10**6).astype("<f4").tofile(folder / "scan.raw")
    field = step(scan)[0] * max(rows, columns) * 0.72 / 0.5
    (folder / "acquisition.xml").write_text(f"""<?xml version="1.0"?>
<root name="scan"><raw_file filename="/home/empad/scan.raw"/>
<scan_parameters mode="search"><scan_resolution_x>4</scan_resolution_x><scan_resolution_y>4</scan_resolution_y>
</scan_parameters><scan_parameters mode="acquire"><scan_size>0.5</scan_size>
<scan_resolution_x>{columns}</scan_resolution_x><scan_resolution_y>{rows}</scan_resolution_y></scan_parameters>
<iom_measurements><high_voltage>300000</high_voltage><scan_rotation>0</scan_rotation><full_scan_field_of_view>
<x>{field}</x><y>{field}</y><scale_factor>0.72</scale_factor></full_scan_field_of_view></iom_measurements></root>""")
    return folder / "acquisition.xml", {"pixel_size": tuple(scan.pixel)}


def emd(folder, scan):
    steps = [*step(scan) * 1e9, *1e-10 / (scan.pixel * scan.frames.shape[1:])]
    entries = {
        "tree/cube": (None, {"emd_group_type": "array", "python_class": "DataCube"}),
        "tree/cube/data": cube(scan),
        **{f"tree/cube/dim{n}": ([0, size], {"units": "nm" if n < 2 else "A^-1"}) for n, size in enumerate(steps)},
    }
    return hdf5(folder / "scan.emd", entries), {}


def _master(folder, scan, entries):
    detector = "entry/instrument/detector/"
    entries |= {f"{detector}{axis}_pixel_size": DETECTOR_PIXEL for axis in "xy"}
    entries |= {f"{detector}beam_center_{a}": n // 2 for a, n in zip("yx", scan.frames.shape[1:], strict=True)}
    entries["entry/instrument/beam/incident_wavelength"] = WAVELENGTH * 1e10
    return hdf5(folder / "scan_master.h5", entries), side_file(folder, scan)


def _data_files(folder, frames):
    for number, first in enumerate(range(0, len(frames), 30), 1):
        with h5py.File(folder / f"scan_data_{number:06}.h5", "w") as file:
            part = frames[first : first + 30].astype("u4")
            file.create_dataset("entry/data/data", data=part, chunks=(1, *part.shape[1:]), **hdf5plugin.Bitshuffle())
        yield f"scan_data_{number:06}.h5", slice(first, first + len(part)), part.shape


def eiger(folder, scan, changes=None):
    entries = {
        f"entry/data/{name[5:-3]}": h5py.ExternalLink(name, "/entry/data/data")
        for name, _, _ in _data_files(folder, scan.frames)
    }
    detector = {"detector_distance": DISTANCE, "detectorSpecific/nimages": len(scan.frames)} | (changes or {})
    return _master(folder, scan, entries | {f"entry/instrument/detector/{n}": v for n, v in detector.items()})


def eiger_virtual(folder, scan):
    detector = "entry/instrument/detector/"
    mask = np.zeros(scan.frames.shape[1:], "u4")
    path, options = _master(
        folder, scan, {detector + "distance": DISTANCE, detector + "threshold_1_channel/pixel_mask": mask}
    )
    layout = h5py.VirtualLayout((len(scan.frames), 1, *mask.shape), "u4")
    for name, part, shape in _data_files(folder, scan.frames[:, None]):
        layout[part] = h5py.VirtualSource(name, "entry/data/data", shape)
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset("entry/data/data", layout)
    return path, options


def any_hdf5(folder, scan):
    y, x = metres(scan).T * 1e6
    entries = {"run/a/counts": scan.frames[::-1], "run/b/counts": scan.frames}
    entries |= {"run/stage/up": (y, {"units": "um"}), "run/stage/across": (x, {"units": "um"})}
    path = hdf5(folder / "run.h5", entries)
    return path, GEOMETRY | {"dataset": "/run/b/counts", "positions": f"{path}:run/stage/up,run/stage/across"}


def matlab(folder, scan):
    savemat(folder / "scan.mat", {"exp": {"a": np.moveaxis(scan.frames, 0, -1), "b": np.ones((5, 5, 5))}})
    return folder / "scan.mat", GEOMETRY | side_file(folder, scan) | {"dataset": "exp.a"}


def matlab_cube(folder, scan):
    path = matlab73(folder / "scan.mat", {"cbed": cube(scan).transpose(2, 3, 0, 1)})
    return path, GEOMETRY | {"scan_step": tuple(step(scan))}


def npy_cube(folder, scan):
    np.save(folder / "scan.npy", cube(scan))
    return folder / "scan.npy", GEOMETRY | {"scan_step": tuple(step(scan))}


def tiff_stack(folder, scan, **options):
    tifffile.imwrite(folder / "scan.tif", scan.frames, photometric="minisblack", **options)
    return folder / "scan.tif", GEOMETRY | side_file(folder, scan)


def packed_tiff(folder, scan):
    return tiff_stack(folder, scan, compression="zlib", byteorder=">")


def tiff_folder(folder, scan):
    (folder / "frames").mkdir()
    for number, frame in enumerate([*scan.frames, 0 * scan.frames[0]], 1):
        tifffile.imwrite(folder / "frames" / (f"im{number}.tif" if frame.any() else "dark0.tif"), frame)
    return folder / "frames", GEOMETRY | side_file(folder, scan)


def matlab_folder(folder, scan):
    (folder / "frames").mkdir()
    for number, frame in enumerate(scan.frames):
        matlab73(folder / "frames" / f"{number}.mat", {"m": frame, "exposure": 0.1})
    side_file(folder, scan)["positions"].rename(folder / "frames" / "positions.csv")
    return folder / "frames", GEOMETRY


WRITERS = [
    *(cxi, nxcxi, ptyd, ptylab, ptylab_from_matlab, fold_slice, empad, emd, eiger, eiger_virtual, any_hdf5),
    *(matlab, matlab_cube, npy_cube, tiff_stack, packed_tiff, tiff_folder, matlab_folder),
]


def raster(shape=(128, 128), grid=(8, 9), stride=14):
    """An asymmetric scan that every format can hold."""
    corner = np.indices(grid).reshape(2, -1).T * float(stride)
    rng, extent = np.random.default_rng(3), corner.max(0).astype(int) + shape
    obj = ((0.8 + 0.2 * model.relief(extent, rng)) * np.exp(1j * model.relief(extent, rng))).astype("c8")
    probe = model.beam(shape, 1.0, 300 * shape[0] * shape[1])
    clean = model.frames_of(obj, probe, corner)
    frames = rng.poisson(clean).astype("i4")
    return model.Truth(obj, probe, corner, frames, model.residual(frames, clean))

"""The manual: its examples run, its links lead somewhere, and its reference is that of the code."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import led_truth
import numpy as np
import pytest
import scan_files
import tifffile
import trace_truth
from scipy.io import savemat

import dpty
from dpty.cli.options import METHODS_HELP
from dpty.kinds import KINDS
from dpty.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These need a GPU or a cluster's own software. test_deploy.py and test_tls.py run what can be run of them.
NEEDS_MORE = re.compile("--device gpu|--scheduler")
MEASURED = {
    "x-ray": "siemens-near-field/PETRAIII_P25_Near_Field_Ptycho.cxi",
    "4d-stem": "electron-particles/scan.npz",
    "frog": "frog-femtosoft/042194.12H",
}


def blocks_of(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def name_of(page):
    return str(page.relative_to(ROOT))


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """A folder with a small file of each name that the examples use."""
    folder = tmp_path_factory.mktemp("examples")
    scan = dpty.simulate_scan(side=9, size=64)
    dpty.export(scan, folder / "scan.cxi")
    dpty.reconstruct(scan, output=folder / "result.zarr")

    raster = scan_files.raster(grid=(3, 3))
    scan_files.eiger(folder, raster)
    scan_files.empad(folder, raster)
    y, x = scan_files.metres(raster).T
    np.savetxt(folder / "motors.csv", np.c_[y, x], delimiter=",", header="y (m),x (m)", comments="")
    scan_files.hdf5(folder / "run.h5", {"run/eiger": raster.frames, "run/sy": y, "run/sx": x})

    delay, wavelength = (np.arange(64) - 32) * 10.0, 400 + (np.arange(64) - 32) * 0.4
    trace = trace_truth.spectrometer(delay * 1e-15, wavelength * 1e-9)
    np.savetxt(folder / "trace.frg", trace, header="64 64 10 0.4 400", comments="")

    (folder / "images").mkdir()
    for number, image in enumerate(led_truth.record((32, 32), leds=5, misplaced=False).images):
        tifffile.imwrite(folder / f"images/{number}.tif", image)

    matrix = np.random.default_rng(0).normal(size=(200, 20))
    problem = {"A": matrix, "y": matrix[:, :2].sum(1) ** 2}
    np.savez(folder / "problem.npz", **problem)
    savemat(folder / "problem.mat", problem)

    (folder / "inbox").mkdir()
    shutil.copy(folder / "scan.cxi", folder / "inbox")
    (folder / "dpty.toml").write_text("epochs = 3")
    return folder


@pytest.mark.filterwarnings("ignore::dpty.DataWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks_of(page) and page.stem != "architecture"], ids=name_of
)
def test_the_examples_run(page, request, cli, tmp_path):
    if page.parent.name != "tutorials":
        shutil.copytree(request.getfixturevalue("examples"), tmp_path, dirs_exist_ok=True)
    elif page.stem in MEASURED:
        file = request.getfixturevalue("shared") / "data" / MEASURED[page.stem]
        (tmp_path / file.name).symlink_to(file)
    background = []
    for language, text in blocks_of(page):
        if language == "python":
            exec(text, {"__name__": "__main__"})
        elif language == "toml":
            Settings.checked({name: value for name, value in tomllib.loads(text).items() if name != "overrides"})
        for line in text.replace("\\\n", "").splitlines() if language == "sh" else ():
            words = shlex.split(line, comments=True)
            if words[:1] != ["dpty"] or NEEDS_MORE.search(line):
                continue
            if words[-1] == "&":
                background.append(subprocess.Popen([sys.executable, "-m", *words[:-1]]))
                continue
            if words[1] == "reconstruct" and "result.zarr" in words:
                shutil.rmtree("result.zarr", ignore_errors=True)  # the pages that only read one find it ready
            cli(*words[1:])
    assert not any(process.wait() for process in background)

    if page.parent.name == "tutorials":
        results = [path for path in tmp_path.glob("*.zarr") if "residual" in dpty.open(path)]
        (findings,) = (dpty.verdict(path).findings for path in results)
        doubts = [finding.code for finding in findings if finding.level != "good"]
        assert doubts == []


def test_the_site_builds_with_no_broken_link(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True)


@pytest.mark.parametrize("page", PAGES[:2], ids=name_of)
def test_the_links_outside_the_site(page):
    for target in re.findall(r"\]\(([^):]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        assert (ROOT / name).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / name).read_text(encoding="utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_option_that_the_manual_names_exists():
    known = set(re.findall(r"--[a-z-]+", (ROOT / "docs/reference/commands.md").read_text(encoding="utf-8")))
    known |= {f"--{prefix}{name}".replace("_", "-") for name in Settings.model_fields for prefix in ("", "no-")}
    scripts = [*(ROOT / "benchmarks").glob("*.py"), *(ROOT / "deploy").rglob("*.py"), ROOT / "dpty/settings/batch.py"]
    known |= set(re.findall(r"--[a-z-]+", "".join(path.read_text(encoding="utf-8") for path in scripts)))
    known |= {f"--{name}".replace("_", "-") for name in dpty.settings.batch.Batching.model_fields}
    for page in PAGES:
        if page.stem != "deployment":  # which names those of other programs
            assert set(re.findall(r"`(--[a-z][a-z-]+)", page.read_text(encoding="utf-8"))) <= known, page


def test_the_reference_is_that_of_the_code():
    for path, text in runpy.run_path(ROOT / "docs/generate.py")["generated"]().items():
        assert path.read_text(encoding="utf-8") == text, "run make docs"


def test_help_shows_the_common_options_and_all_methods(cli):
    short, whole = (cli("reconstruct", option).stdout for option in ("--help", "--help-all"))
    assert len(re.findall(r"^  --", short, re.M)) < 20
    assert "--help-all" in short and "--total-variation" in whole and "--total-variation" not in short
    for kind, text in zip(KINDS, METHODS_HELP.values(), strict=False):
        assert set(text.replace(" (the default)", "").split(", ")) == set(kind.method_names())
    for name in Settings.model_fields:
        assert f"\n{name}\n" in dpty.reconstruct.__doc__

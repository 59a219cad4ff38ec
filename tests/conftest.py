import os
import shutil
from pathlib import Path

import pytest
import truth as model
from click.testing import CliRunner

import dpty
from dpty.cli import main


@pytest.fixture(scope="session")
def shared():
    """The folder with the measured data and the reference model."""
    folder = os.environ.get("DPTY_SHARED")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("needs the measured data: set DPTY_SHARED to their folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def truth():
    return model.simulate()


@pytest.fixture
def scan(truth):
    return dpty.scan_from_arrays(truth.frames, truth.corner * truth.pixel, **model.GEOMETRY)


@pytest.fixture(scope="session")
def client():
    """Two worker processes."""
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium, driven by Playwright. Not for the session: its event loop would stay in the main thread."""
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("needs Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program, args=quiet) as browser:
        yield browser


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command in a fresh folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        outcome = CliRunner().invoke(main, [str(word) for word in words], catch_exceptions=False)
        assert outcome.exit_code == status, outcome.output
        return outcome

    return run

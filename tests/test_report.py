"""Reports, and their verdicts."""

import io
from pathlib import Path

import pytest
from PIL import Image

import dpty
from dpty.plots import thumbnail

STORES = Path(__file__).parent / "stores" / "v1"


@pytest.mark.parametrize("name", ["result", "trace_result", "matrix_result"])
def test_a_report_of_every_kind_loads_nothing_else(name, cli, browser, tmp_path):
    cli("report", STORES / f"{name}.zarr", "-o", "report.html")
    with browser.new_page() as page:
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        assert page.locator("#verdict li").count() > 0
        assert min(page.evaluate("[...document.images].map(image => image.naturalWidth)")) > 400
    assert [url for url in asked if not url.startswith("data:")] == [(tmp_path / "report.html").as_uri()]
    assert Image.open(io.BytesIO(thumbnail(dpty.open(STORES / f"{name}.zarr")))).size == (192, 192)

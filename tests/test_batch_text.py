"""Users' text stays text: in the index, the status, the log and CSV files."""

import csv
import io
import os
import sys

import numpy as np
import pytest
from inboxes import QUICK, rows, write_scan, write_trace

import dpty
from dpty.batch import job

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse some of these names")
SCAN, TRACE = 'Échantillon "1" <img src=x onerror=document.title=1> #5 100%41 a&b?.cxi', "=SUM(1,2) it's {{7}}.txt"
BROKEN, NOTE = "@<b>cut\n\x1b[31m.cxi", "<i>notes.md"


def test_index_status_and_log(cli, browser, tmp_path):
    whole = write_scan(tmp_path / "in" / SCAN).read_bytes()
    write_trace(tmp_path / "in" / TRACE)
    for name in (BROKEN, NOTE):
        (tmp_path / "in" / name).write_bytes(whole[:999])
    out = tmp_path / "<u>out"
    for said in (cli("batch", "in", "-o", out, *QUICK, status=1).stderr, cli("status", out).stdout):
        assert SCAN in said and "@<b>cut\\n\\x1b[31m.cxi" in said and "\x1b" not in said
    assert set(rows(out)) == {SCAN, TRACE, BROKEN, NOTE}

    table = list(csv.DictReader(io.StringIO(cli("status", out, "--csv").stdout_bytes.decode("utf-8-sig"), newline="")))
    assert {row["input"] for row in table} == {SCAN, "'" + TRACE, "'" + BROKEN, NOTE}
    (pulse,) = (row for row in table if row["kind"] == "trace result")
    assert pulse["result"] == "'" + TRACE.replace(".txt", ".zarr")
    assert float(pulse["fwhm_s"]) == pytest.approx(float(dpty.open(out / pulse["result"][1:]).fwhm))

    out = out.rename(tmp_path / "moved")  # every link is relative
    with browser.new_page() as page:
        page.goto((out / "index.html").as_uri())
        assert page.title() == "<u>out: dpty batch"
        assert page.inner_text("#summary") == "2 done, 1 failed, 1 skipped"
        assert page.locator(".name").all_text_contents() == [TRACE, BROKEN, SCAN]
        assert "truncated or damaged" in page.inner_text(".cause")
        assert page.locator("b, i, u, script").count() == 0
        page.wait_for_function("() => [...document.images].every(image => image.complete)")
        assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [192, 192]
        page.click("#skipped summary")
        assert NOTE in page.inner_text("#skipped")
        for place, name in enumerate((TRACE, SCAN)):
            page.locator("a.name").nth(place).click()
            assert page.inner_text("h1") == name
            page.go_back()


def test_names_that_other_layers_could_take_for_syntax(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(job, "report", lambda _, path, **__: path.parent.mkdir(exist_ok=True) or path.touch())
    names = ["-x: $HOME [1]*.cxi", os.fsdecode(b"b::c\\d caf\xe9.cxi"), "é" * 125 + ".cxi"]
    for name in names:
        write_scan(tmp_path / "in" / "scan").rename(tmp_path / "in" / name)
    cli("batch", "in", "-o", "out", *QUICK, "--checkpoint-every", 0)
    found = rows(tmp_path / "out")
    for name in names:
        assert dpty.open(tmp_path / "out" / found[name]["result"]).attrs["source"] == str(tmp_path / "in" / name)
    assert "started" not in cli("batch", "in", "-o", "out", *QUICK).stderr
    assert "caf\\udce9" in cli("status", "out", "--csv").stdout


@pytest.mark.parametrize(
    ("labels", "cells"),
    [(['=1+1,"é"', "-2+3"], ['\'=1+1,"é"', "'-2+3"]), ([-1, 1700000000123], ["-1", "1700000000123"])],
)
def test_an_export_keeps_the_labels_of_shots(labels, cells, tmp_path):
    series = dpty.simulate_trace(size=32, shots=2, time_bandwidth=0.7).assign_coords(shot=np.array(labels))
    dpty.export(dpty.reconstruct(series, epochs=5), tmp_path / "shots.csv")
    with (tmp_path / "shots.csv").open(encoding="utf-8", newline="") as file:
        assert [row["shot"] for row in csv.DictReader(file)] == cells

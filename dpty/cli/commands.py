"""The commands. Each calls the API and prints what came of it."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import dpty
from dpty.cli.batch import batch, status
from dpty.cli.console import plain_failures, say, say_table, show_progress
from dpty.cli.options import SectionedCommand, with_options
from dpty.cli.process import tune_process
from dpty.settings import EVERY_GROUP, READING
from dpty.settings.common import Output
from dpty.settings.scans import ScanSimulation, SimulatedDetector
from dpty.settings.traces import TraceSimulation
from dpty.spelling import called_from_shell

if TYPE_CHECKING:
    import xarray as xr

    from dpty.api.reconstruction import Epoch

# The summary after a run leaves out these facts, which the user knows or has just been shown.
NOT_IN_SUMMARY = ("kind", "format_version", "source", "dpty_version", "warnings")
ADVICE_IN_SUMMARY = 3  # pieces at most, since the report has them all


class Commands(click.Group):
    """A group whose commands report failures plainly, and are listed in the order of their definition."""

    command_class = SectionedCommand
    group_class = type

    def invoke(self, ctx: click.Context) -> Any:
        with called_from_shell(), plain_failures():
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(dpty.__version__, prog_name="dpty")
def main() -> None:
    """Recover the phase that a detector cannot record.

    Quantities take units (3.65mm, 8.8keV); a bare number is SI.
    Exit status: 0 done, 1 a run failed, 2 bad input or options.
    """
    tune_process()


@with_options(Output)
@main.command()
@click.option("-o", "--output", default="dpty-demo", metavar="DIR", help="Folder to write to. Default: dpty-demo.")
def demo(output: str, overwrite: bool | None) -> None:
    """Simulate a scan, reconstruct it and draw it. Needs no data."""
    scan_path = Path(output) / "scan.zarr"
    result_path = Path(output) / "result.zarr"
    if result_path.exists() and not overwrite:
        raise dpty.InputError(f"{result_path} exists. Choose another folder with -o, or replace it with --overwrite.")
    say(f"Simulating {scan_path}")
    dpty.save(dpty.simulate_scan(), scan_path, overwrite=bool(overwrite))
    scan = dpty.open(scan_path)
    result = show_progress(dpty.iterate(scan, output=result_path, overwrite=overwrite))
    _summarise(result, str(result_path), bool(overwrite), object_error=dpty.object_error(scan, result))


@with_options(*EVERY_GROUP)
@main.command()
@click.argument("source")
@click.option("-o", "--output", required=True, metavar="RESULT.zarr", help="The store to write, with a PNG beside it.")
@click.option(
    "--config", metavar="FILE", help="Settings in TOML, YAML or JSON. Options on the command line override it."
)
def reconstruct(source: str, output: str, config: str | None, **options: Any) -> None:
    """Reconstruct a scan, a FROG trace or a matrix problem, from a data file or a store."""
    epochs = dpty.iterate(source, output=output, config=config, **options)
    result = show_progress(_with_live_pictures(epochs, output, bool(options.get("overwrite"))))
    _summarise(result, output, result.attrs["settings"]["overwrite"])


@with_options(Output, *READING)
@main.command("import")
@click.argument("source")
@click.argument("store", metavar="[STORE.zarr]", required=False)
@click.option("-o", "--output", metavar="STORE.zarr", help="The store to write, unless it follows the source.")
def import_(source: str, store: str | None, output: str | None, overwrite: bool | None, **options: Any) -> None:
    """Convert a data file to a Zarr store, with its geometry."""
    store = _one_output(store, output)
    _save(dpty.open(source, **options), store, overwrite)


@main.group()
def simulate() -> None:
    """Write simulated data, with the truth that made them."""


@with_options(ScanSimulation, SimulatedDetector, Output)
@simulate.command()
@click.option("-o", "--output", required=True, metavar="STORE.zarr", help="The store to write.")
def ptycho(output: str, overwrite: bool | None, frame_rate: str | None, **options: Any) -> None:
    """Simulate a ptychographic scan with Poisson noise."""
    rate = SimulatedDetector.checked({"frame_rate": frame_rate}).frame_rate
    scan = dpty.simulate_scan(**options)
    if rate is None:
        _save(scan, output, overwrite)
        return
    from dpty.ptycho.data.simulation.detector import record

    say(f"Writing {scan.sizes['frame']} frames to {output}. `dpty reconstruct --follow` shows them as they come.")
    reached = record(scan, Path(output).expanduser(), rate, bool(overwrite))
    say(f"Wrote {reached:.4g} frames a second")


@with_options(TraceSimulation, Output)
@simulate.command()
@click.option("-o", "--output", required=True, metavar="STORE.zarr", help="The store to write.")
def frog(output: str, overwrite: bool | None, **options: Any) -> None:
    """Simulate a FROG trace, or a series of them."""
    _save(dpty.simulate_trace(**options), output, overwrite)


@with_options(Output)
@main.command()
@click.argument("result", metavar="RESULT.zarr")
@click.argument("out", required=False)
@click.option("-o", "--output", metavar="OUT", help="The file to write, unless it follows the result.")
@click.option("--illuminated", is_flag=True, help="For .tif and .nc: only the lit area, with its phase unwrapped.")
def export(result: str, out: str | None, output: str | None, illuminated: bool, overwrite: bool | None) -> None:
    """Write a result as a picture, or for other programs.

    Any result can be .png, .pdf, .svg or .nc. An image can also be .tif or .cxi, a pulse .csv or .txt, and a signal
    .npy or .mat.
    """
    out = _one_output(out, output)
    dpty.export(result, out, illuminated=illuminated, overwrite=bool(overwrite))
    say(f"Wrote {out}")


@with_options(Output)
@main.command()
@click.argument("first", metavar="FIRST.zarr")
@click.argument("second", metavar="SECOND.zarr")
@click.option("-o", "--output", metavar="PICTURE.png", help="Also draw both, their difference and the correlation.")
def compare(first: str, second: str, output: str | None, overwrite: bool | None) -> None:
    """Align the objects of two results, and tell how alike they are."""
    from dpty.api.export import export_figure
    from dpty.units import with_prefix

    found = dpty.compare(first, second)
    rows = [
        ("difference", f"{float(found.error):.1%} of the first object's contrast"),
        ("agree down to", f"{with_prefix(float(found.resolution), found.resolution.units)} (half period)"),
        ("twin", "yes: the second is turned round, with the opposite phase" if found.is_twin else "no"),
    ]
    say_table(rows, err=False)
    if output:
        export_figure(dpty.plot(found), output, bool(overwrite))
        say(f"Wrote {output}")


@with_options(Output)
@main.command()
@click.argument("result", metavar="RESULT.zarr")
@click.option("-o", "--output", required=True, metavar="REPORT.html", help="The page to write.")
def report(result: str, output: str, overwrite: bool | None) -> None:
    """Write one HTML page about a result, which says whether to trust it."""
    dpty.report(result, output, overwrite=bool(overwrite))
    say(f"Wrote {output}")


@with_options(*READING)
@main.command()
@click.argument("path")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, in SI units unless a key names another.")
def info(path: str, as_json: bool, **options: Any) -> None:
    """Describe a data file, a store or a result."""
    from dpty.api.facts import facts, readable

    found = facts(dpty.open(path, **options))
    if as_json:
        click.echo(json.dumps(found, indent=2))
    else:
        say_table(readable(found), err=False)


main.add_command(batch)
main.add_command(status)


def _one_output(positional: str | None, option: str | None) -> str:
    if (positional is None) == (option is None):
        raise click.UsageError("Name one output, either with -o or as the last argument.")
    return str(positional or option)


def _save(dataset: xr.Dataset, store: str, overwrite: bool | None) -> None:
    from dpty.api.facts import facts, readable

    dpty.save(dataset, store, overwrite=bool(overwrite))
    say_table(readable(facts(dataset) | {"store": store}))


def _with_live_pictures(epochs: Iterable[Epoch], output: str, overwrite: bool) -> Iterator[Epoch]:
    """Pass the epochs on, and redraw the picture beside the output while the run follows a scan."""
    from dpty.api.pictures import save_picture

    path = _picture_path(output)
    for epoch in epochs:
        if path is not None and epoch.frames is not None:
            path = save_picture(epoch._preview(), path, overwrite)  # None if it cannot be written, which is said once
        yield epoch


def _picture_path(output: str) -> Path | None:
    from dpty.io.locations import is_url

    return None if is_url(output) else Path(f"{output.rstrip('/').removesuffix('.zarr')}.png").expanduser()


def _summarise(result: xr.Dataset, output: str, overwrite: bool, **more_facts: float) -> None:
    """Draw a result beside its store, and print its facts. If the verdict is not good, print that too."""
    from dpty.api.facts import facts, readable
    from dpty.api.pictures import save_picture
    from dpty.findings import GOOD
    from dpty.reports.verdict import judge

    summary = {name: value for name, value in facts(result).items() if name not in NOT_IN_SUMMARY}
    summary |= more_facts
    summary["result"] = output
    if (path := _picture_path(output)) and save_picture(result, path, overwrite):
        summary["picture"] = str(path)
    say_table(readable(summary))
    verdict = judge(result)
    if verdict.level != GOOD:
        advice = verdict.advice[:ADVICE_IN_SUMMARY]
        say(" ".join([f"{verdict.headline}.", verdict.reasons[0], *advice, "`dpty report` says more."]))

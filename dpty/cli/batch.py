"""The commands for unattended use."""

from __future__ import annotations

import csv
import io
import json
import logging
import sys
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from dpty.cli.console import say
from dpty.cli.options import SectionedCommand, with_options
from dpty.engine.interrupts import stopping_gently
from dpty.settings import READING, SOLVING
from dpty.settings.batch import Batching
from dpty.settings.common import Placement, Resuming
from dpty.spreadsheets import cell


class _Logging(logging.Handler):
    """One line for each event, whatever a name holds, with the time in front."""

    def emit(self, record: logging.LogRecord) -> None:
        say(f"{datetime.now().astimezone().isoformat(timespec='seconds')} {_one_line(record.getMessage())}")
        if record.exc_info:
            say(logging.Formatter().formatException(record.exc_info))


@with_options(Batching, *SOLVING, Placement, Resuming, *READING)
@click.command(cls=SectionedCommand)
@click.argument("inbox")
@click.option("-o", "--output", required=True, metavar="OUTBOX", help="The folder for results, reports and index.")
@click.option("--config", metavar="FILE", help="Settings in TOML, YAML or JSON, with overrides for some inputs.")
def batch(inbox: str, output: str, config: str | None, **options: Any) -> None:
    """Reconstruct every scan and trace in a folder. Safe to run again, and several at once."""
    batching = Batching.checked({name: options.pop(name) for name in Batching.model_fields})
    logging.getLogger("dpty").handlers = [_Logging()]
    with stopping_gently():
        from dpty.batch.loop import Batch

        failed = Batch(inbox, output, config, batching, options).run()
    if failed and not batching.watch:
        sys.exit(1)


batch.params = [parameter for parameter in batch.params if parameter.name != "resume"]  # it always does


@click.command(cls=SectionedCommand)
@click.argument("outbox")
@click.option("--json", "form", flag_value="json", help="For programs: JSON. Units are SI, unless a key names another.")
@click.option("--csv", "form", flag_value="csv", help="For spreadsheets: a row for each input, in the same units.")
def status(outbox: str, form: str | None) -> None:
    """Tell what a batch has done, what has failed and what waits."""
    from dpty.batch.outbox import Outbox
    from dpty.batch.status import counts, figures, rows, summary

    found = rows(Outbox(Path(outbox).expanduser().resolve()))
    if form == "json":
        click.echo(json.dumps({"counts": counts(found), "inputs": found}, indent=2))
    elif form == "csv":
        click.echo(_as_csv(found).encode("utf-8-sig", "backslashreplace"), nl=False)
    else:
        width = min(40, max((len(row["input"]) for row in found), default=0))
        for row in found:
            text = f"{row['result']}, {row['verdict']}: {figures(row['facts'])}" if row["result"] else row["cause"]
            say(_one_line(f"{row['state']:<13}{row['input']:<{width}}  {text or ''}".rstrip()), err=False)
        say(summary(found), err=False)


def _as_csv(found: list[dict[str, Any]]) -> str:
    own = ("input", "state", "cause", "result", "report", "verdict", "time")
    single = (name for row in found for name, value in row["facts"].items() if not isinstance(value, list))
    names, text = list(dict.fromkeys([*own, *single])), io.StringIO()
    csv.writer(text).writerows([names, *([cell((row["facts"] | row).get(name)) for name in names] for row in found)])
    return text.getvalue()


def _one_line(text: str) -> str:
    return text.replace("\n", "\\n")

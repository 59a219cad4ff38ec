"""Command-line options made from the settings model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

from dpty.settings.base import Options, flag


class SettingOption(click.Option):
    heading = "Options"


class SectionedCommand(click.Command):
    """Lists its options under the headings of their groups."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "heading", "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def with_options(*groups: type[Options]) -> Callable[[click.Command], click.Command]:
    """Add an option for each setting. Values stay text, or None if not given: the model parses and checks them."""

    def add(command: click.Command) -> click.Command:
        for group in groups:
            for name, field in group.model_fields.items():
                extra: Any = field.json_schema_extra
                if extra["metavar"] == "":
                    continue
                text = f"{field.description}" + (
                    "" if field.default is None or field.default is False else f" Default: {field.default}."
                )
                if extra["metavar"]:
                    made = SettingOption([flag(name)], metavar=extra["metavar"], help=text)
                else:
                    spelling = flag(name) if field.default is False else f"{flag(name)}/{flag('no_' + name)}"
                    made = SettingOption([spelling], is_flag=True, default=None, help=text)
                made.heading = str(group.__doc__)
                command.params.append(made)
        return command

    return add

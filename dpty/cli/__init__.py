"""The `dpty` command. Heavy libraries load inside the commands, so that --help answers at once."""

from dpty.cli.commands import main

__all__ = ["main"]

"""Options for a folder of scans."""

from __future__ import annotations

from typing import Annotated

from pydantic import BeforeValidator, Field

from dpty.settings.base import Options, option, quantity

Patterns = Annotated[tuple[str, ...], BeforeValidator(lambda text: [part.strip() for part in text.split(",")])]


class Batching(Options):
    """Batch"""

    watch: bool = option("Keep looking for new files, until SIGTERM or Ctrl-C.", default=False)
    poll: Annotated[float, Field(gt=0), quantity("time")] = option("Seconds between looks, with --watch.", "TIME", 5)
    settle: Annotated[float, Field(ge=0), quantity("time")] = option(
        "A file is complete once it has not changed for this many seconds, or a time such as 2min.", "TIME", 5
    )
    only: Patterns | None = option("Take only names that match, such as '*.cxi,*.frg'.", "PATTERNS")
    ignore: Patterns | None = option("Take no names that match.", "PATTERNS")
    carry_probe: bool = option("Start each scan from the probe of the one before it.", default=False)
    retry: bool = option("Try again what has failed three times.", default=False)

"""The `bernjax` command. Nothing slow is imported until Ctrl-C can be caught."""

from collections.abc import Sequence

from .interrupts import stop_at_once


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. By default the words are the process's own."""
    if words is None:
        stop_at_once()
    from . import command

    return command.main(words)

"""The `bernjax` command.

A file becomes values in steps: `decoding` (bytes to text), `rows` (text to cells), `table` (the
delimiter and the header), `layout` (which column, in which notation) and `scan` (its numbers).
`column` joins the steps.
"""

from .command import main

__all__ = ["main"]

"""A progress bar on standard error."""

import sys

from tqdm import tqdm


def progress_bar(progress: bool | None, total: int | None, unit: str) -> tqdm:
    """With `progress=None` it appears after three seconds, on a terminal or in a notebook."""
    if not isinstance(progress, bool | None):
        raise TypeError(f"progress must be True, False or None, not {progress!r:.60}.")
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    shown = watched if progress is None else progress
    delay = 0 if progress else 3
    return tqdm(total=total, unit=unit, disable=not shown, delay=delay, leave=False, desc="bernjax")

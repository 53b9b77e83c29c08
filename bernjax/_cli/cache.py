"""JAX's persistent compilation cache, which spares later runs the compiling."""

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache


@contextmanager
def compilation_cache() -> Iterator[None]:
    """Keep compiled programs on disk. A cache that does not work only costs time."""
    given = jax.config.values["jax_compilation_cache_dir"]  # from JAX_COMPILATION_CACHE_DIR
    own = None if given else _own_folder()
    settings = {
        "jax_compilation_cache_dir": given or (own and str(own)),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    show = warnings.showwarning

    def show_others(message: Warning | str, *details: object, **more: object) -> None:
        if "persistent compilation cache" not in str(message):
            show(message, *details, **more)  # pyright: ignore[reportArgumentType]
        elif own:
            _discard_damaged(own, str(message))

    _configure(settings)
    warnings.showwarning = show_others
    try:
        yield
    finally:
        warnings.showwarning = show
        _configure(before)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()  # JAX looks at these settings only once


def _own_folder() -> Path | None:
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "bernjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # its files are run as code
    except (OSError, RuntimeError):  # the second, if there is no home folder
        return None
    return folder


def _discard_damaged(folder: Path, complaint: str) -> None:
    """JAX never overwrites an entry, so one that was cut short would slow every later run."""
    if match := re.match(r"Error reading .*? for '(\w+)'", complaint):
        with suppress(OSError):
            for entry in folder.glob(f"{match[1]}-*-cache"):
                entry.unlink()

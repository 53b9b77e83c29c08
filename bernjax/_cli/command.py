"""`bernjax fit`: check, read, fit, write."""

import json
import math
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path

import numpy as np

from bernjax._core.arrays import Scalar
from bernjax._core.parallel import progress_bar
from bernjax._core.status import FitWarning
from bernjax._density.fit import fit
from bernjax._density.result import Fit
from bernjax._distribution.wrappers import Inflated, innermost
from bernjax._reader import Column, read_column
from bernjax._reader.table import Hints

from .arguments import parse
from .cache import compilation_cache
from .interrupts import INTERRUPTED, writing
from .messages import reworded, say
from .picture import require_matplotlib, write_picture


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            _run(parse(sys.argv[1:] if words is None else words))
    except SystemExit as stop:  # from argparse
        return int(stop.code or 0)
    except KeyboardInterrupt:
        say("error", "Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        return 141
    except Exception as error:
        say("error", _explained(error))
        return 1
    return 0


def _show_warning(
    message: Warning | str, category: type[Warning], *_: object, **__: object
) -> None:
    say("warning", reworded(str(message)) if category is FitWarning else str(message))


def _explained(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, MemoryError):
        return (
            "Out of memory. A file of any size fits with both ends of --support given, and none of "
            "--warp, --weights, --sampling, --discrete and --point-masses."
        )
    if isinstance(error, ValueError):
        return str(error)
    return f"Unexpected {type(error).__name__}, which is a fault in bernjax: {error}"


def _run(arguments: Namespace) -> None:
    _check_outputs(arguments)
    with compilation_cache():
        column = _read(arguments)
        result = _fit(column, arguments)
        report = _as_json(result) if arguments.json else result.summary()
        with writing():
            if arguments.save:
                result.dist.save(arguments.save)
            if arguments.plot:
                write_picture(result, column.name, arguments.plot)
        _print(report)


def _check_outputs(arguments: Namespace) -> None:
    """Fail now, rather than after a long fit."""
    taken = {os.path.realpath(arguments.file): "the input"}
    for flag, name in (("--save", arguments.save), ("--plot", arguments.plot)):
        if name is None:
            continue
        if cause := _obstacle(name, taken):
            raise ValueError(f"{flag} cannot write {name!r}: {cause}. Choose another path.")
        taken[os.path.realpath(name)] = f"the file of {flag}"
    if arguments.plot:
        require_matplotlib()


def _obstacle(name: str, taken: dict[str, str]) -> str | None:
    path = Path(os.path.realpath(name))
    if str(path) in taken:
        return f"it is also {taken[str(path)]}"
    if path.is_dir() or name.endswith(os.sep):
        return "it is a folder"
    if os.path.exists(name) and not os.access(name, os.W_OK):
        return "it is read-only"
    if os.path.exists(name) and not os.path.isfile(name):  # a pipe or a device
        return None
    if not path.parent.is_dir():
        return "its folder does not exist"
    return None if os.access(path.parent, os.W_OK | os.X_OK) else "its folder is read-only"


def hints_of(arguments: Namespace) -> Hints:
    return Hints(**{field.name: getattr(arguments, field.name) for field in fields(Hints)})


def _read(arguments: Namespace) -> Column:
    hints = hints_of(arguments)
    is_piped = arguments.file == "-"
    if is_piped and not sys.stdin:
        raise ValueError("Standard input is closed. Pipe the values in, or name a file.")
    with nullcontext(sys.stdin.buffer) if is_piped else open(arguments.file, "rb") as stream:
        size = 0 if is_piped else os.path.getsize(arguments.file)
        with progress_bar(None, size or None, "B") as bar:
            bar.unit_scale = True
            try:
                needs_rows = arguments.warp or arguments.discrete or arguments.point_masses
                is_plain = not needs_rows and arguments.sampling == "independent"
                return read_column(stream, hints, arguments.support, bar.update, is_plain)
            except ValueError as error:
                source = "standard input" if is_piped else arguments.file
                raise ValueError(f"{source}: {error}") from None


def _fit(column: Column, arguments: Namespace) -> Fit:
    names = (
        "smooth",
        "degree",
        "criterion",
        "solver",
        "warp",
        "sampling",
        "discrete",
        "point_masses",
    )
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    try:
        return fit(column.data, arguments.support, sample_weight=column.weights, **options)
    except ValueError as error:
        raise ValueError(reworded(str(error))) from None


def _as_json(result: Fit) -> str:
    def finite(value: Scalar) -> float | None:  # JSON has no infinity
        return float(value) if math.isfinite(value) else None

    dist, density, more = result.dist, innermost(result.dist), {}
    if density.warp:
        more["warp"] = {name: finite(x) for name, x in density.warp.parameters.items()}
    if result._options.steps.discrete:
        more["discrete"] = True
    if isinstance(dist, Inflated):
        more["point_masses"] = {"values": dist.values.tolist(), "masses": dist.masses.tolist()}
    if dist is not density:  # the weights are laid out on this
        more["density_support"] = [finite(end) for end in density.support]
    return json.dumps(
        {
            "n": np.asarray(result.n).item(),
            "support": [finite(end) for end in result.dist.support],
            "degree": int(result.degree),
            "log_likelihood": finite(result.log_likelihood),
            "gap": finite(result.gap),
            "converged": bool(result.converged),
            "weights": density.weights.tolist(),
        }
        | more,
        allow_nan=False,
    )


def _print(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        # Python flushes again as it exits, and would complain a second time.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        raise OSError(error.errno, error.strerror, "standard output") from None

"""The JSON file of a saved distribution, as described in docs/file-format.md."""

import json
import os
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bernjax._runtime.arrays import AnyArray, Scalar, T
from bernjax._runtime.checks import STRICT, SUM_TOLERANCE, real_array

FORMAT = "bernjax.Bernstein"
VERSION = 1


def write(path: str | os.PathLike[str], weights: AnyArray, support: tuple[Scalar, Scalar]) -> None:
    weights = real_array(weights, "weights")
    low, high = (np.asarray(end, float) for end in support)
    _refuse_unloadable(weights)
    STRICT.ordered(low, high)
    fields = {
        "format": FORMAT,
        "version": VERSION,
        "dtype": weights.dtype.name,
        "support": [low.tolist(), high.tolist()],
        "weights": weights.tolist(),  # Python prints a float with the digits that give it back
    }
    lines = ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in fields.items())
    write_atomically(path, f"{{\n{lines}\n}}\n".encode())


def _refuse_unloadable(weights: np.ndarray) -> None:
    """A fit or a JAX transformation can make weights that `Bernstein` itself would refuse."""
    rows = weights.reshape(-1, weights.shape[-1])
    if not len(rows):
        raise ValueError(f"The weights have shape {weights.shape}, so there is nothing to save.")
    if (failed := np.isnan(rows).any(axis=1)).any():
        raise ValueError(
            f"{failed.sum()} of {len(rows)} distributions have NaN weights, as a failed fit does; "
            f"the first is in row {failed.argmax()}. Save the others, as in "
            "`fits[fits.converged].dist.save(path)`."
        )
    if (rows < 0).any() or (abs(rows.sum(axis=1, dtype=float) - 1) > SUM_TOLERANCE).any():
        raise ValueError(
            "The weights are negative or do not sum to 1, so the file could not be loaded again. "
            "Normalise them, or use `Bernstein.from_logits`."
        )


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Leave either all of `content` at `path`, or whatever was there before."""
    if os.path.exists(path) and not os.path.isfile(path):
        Path(path).write_bytes(content)  # a pipe or a device is written to, never replaced
        return
    target = Path(os.path.realpath(path))  # a link keeps pointing at its file
    draft = target.with_name(f".bernjax-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:  # `tempfile` would hide the file from other users
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(
            error.errno, error.strerror, os.fspath(path)
        ) from None  # not the draft's name
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def read(path: str | os.PathLike[str], build: Callable[[np.ndarray, list], T]) -> T:
    """`build(weights, support)` from the file. `build` checks that they make a distribution."""
    name, content = repr(os.fspath(path)), Path(path).read_bytes()
    remedy = "Restore it from a copy, or fit and save again."
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is damaged, or is not JSON: {error}. {remedy}") from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(
            f'{name} is not a saved distribution: it lacks "format": "{FORMAT}". Load a file that '
            "`Bernstein.save` or `bernjax fit --save` wrote."
        )
    version = fields.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"{name} has format version {version}, and this bernjax reads up to version {VERSION}. "
            "Upgrade bernjax."
        )
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # `build` refuses what overflows
            return build(*_parts(fields))
    except (ValueError, OverflowError) as error:
        cause = str(error).split(". ")[0].rstrip(".")  # its remedy is for an argument, not a file
        raise ValueError(f"{name} is damaged. {cause}. {remedy}") from None


def _parts(fields: dict[str, Any]) -> tuple[np.ndarray, list[np.ndarray]]:
    version, dtype, support = map(fields.get, ("version", "dtype", "support"))
    if type(version) is not int or version < 1:
        raise ValueError(f'"version" must be a whole number from 1, not {version!r:.40}.')
    if dtype not in ("float32", "float64"):
        raise ValueError(f'"dtype" must be "float32" or "float64", not {dtype!r:.40}.')
    if not isinstance(support, list) or len(support) != 2:
        raise ValueError(f'"support" must be a list of two ends, not {support!r:.40}.')
    weights = _numbers(fields.get("weights"), "weights").astype(dtype)
    return weights, [_numbers(end, "support") for end in support]


def _numbers(value: Any, name: str) -> np.ndarray:
    # As objects first, since NumPy would make numbers of true, null and "0.5".
    entries = np.array(value, dtype=object)
    if entries.ndim > 32 or not {type(entry) for entry in entries.ravel()} <= {int, float}:
        raise ValueError(f'"{name}" must hold only numbers, in rows of one length.')
    return entries.astype(float)

"""The JSON file of a saved distribution, as described in docs/file-format.md."""

import json
import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bernjax._core.arrays import Scalar, T

Fields = dict[str, Any]


def labelled(kind: str, version: int, fields: Fields) -> Fields:
    return {"format": f"bernjax.{kind}", "version": version} | fields


def write(path: str | os.PathLike[str], kind: str, version: int, fields: Fields) -> None:
    # Python prints a float with the digits that give it back.
    fields = labelled(kind, version, fields)
    lines = (f'  "{name}": {json.dumps(value, allow_nan=False)}' for name, value in fields.items())
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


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


def read(path: str | os.PathLike[str], kinds: Mapping[str, tuple[int, Callable[[Fields], T]]]) -> T:
    """What the file holds. Each kind has its newest version, and what builds it from its fields."""
    name, content = repr(os.fspath(path)), Path(path).read_bytes()
    remedy = "Restore it from a copy, or fit and save again."
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is damaged, or is not JSON: {error}. {remedy}") from None
    kind = fields.get("format") if isinstance(fields, dict) else None
    if kind not in [f"bernjax.{kind}" for kind in kinds]:
        raise ValueError(
            f'{name} is not a saved distribution: it lacks "format": "bernjax.Bernstein" or the '
            "like. Load a file that a `save` method or `bernjax fit --save` wrote."
        )
    (newest, build), version = kinds[kind.removeprefix("bernjax.")], fields.get("version")
    if type(version) is int and version > newest:
        raise ValueError(
            f"{name} has format version {version}, and this bernjax reads up to version {newest}. "
            "Upgrade bernjax."
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError(f'"version" must be a whole number from 1, not {version!r:.40}.')
        with np.errstate(over="ignore", invalid="ignore"):  # `build` refuses what overflows
            return build(fields)
    except (ValueError, OverflowError, RecursionError) as error:
        cause = str(error).split(". ")[0].rstrip(".")  # its remedy is for an argument, not a file
        raise ValueError(f"{name} is damaged. {cause}. {remedy}") from None


def entry(fields: object, name: str, kind: type[T]) -> T:
    value = fields.get(name) if isinstance(fields, dict) else None
    if not isinstance(value, kind):
        raise ValueError(f'"{name}" must be a {kind.__name__}, not {value!r:.40}.')
    return value


def float_type(fields: Fields, name: str) -> str:
    if (dtype := fields.get(name)) not in ("float32", "float64"):
        raise ValueError(f'"{name}" must be "float32" or "float64", not {dtype!r:.40}.')
    return dtype


def numbers(value: Any, name: str, null: float | None = None) -> np.ndarray:
    """An array from nested lists. `null` is the number that JSON's null stands for, if any."""
    # As objects first, since NumPy would make numbers of true, null and "0.5".
    entries = np.array(value, dtype=object)
    if entries.ndim <= 32 and null is not None:
        entries[np.equal(entries, None)] = null  # pyright: ignore
    if entries.ndim > 32 or not {type(entry) for entry in entries.ravel()} <= {int, float}:
        raise ValueError(f'"{name}" must hold only numbers, in rows of one length.')
    return entries.astype(float)


def finite(fields: Fields, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """An array of this shape, in which -1 stands for any length."""
    array = numbers(fields.get(name), name)
    array = array.reshape(shape) if not array.size and 0 in shape else array
    lengths = zip(shape, array.shape, strict=False)
    fits = array.ndim == len(shape) and all(wanted in (-1, own) for wanted, own in lengths)
    if not (fits and np.isfinite(array).all()):
        raise ValueError(f'"{name}" must hold finite numbers, in the shape {shape}.')
    return array


def listed(array: Scalar) -> object:
    """Nested lists, with null for an infinite number."""
    array = np.asarray(array, float)
    return np.where(np.isinf(array), None, array).tolist()  # pyright: ignore

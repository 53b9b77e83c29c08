"""Checks on input that several public doors share."""

import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from ._basis import MAX_DEGREE

# Weights often come from float32 work, even when they arrive as float64.
SUM_TOLERANCE = 1e-5


def real_array(data: Any, name: str) -> np.ndarray:
    """`data` as a float array, with NaN for missing entries. float32 and float64 are not copied."""
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, real_array(data.data, name))
    try:
        array = np.asarray(data)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{name} must be concrete here, but is traced by jit, vmap or grad. Make this call "
            "outside the transformation and close over its result; for many samples, use "
            "`fit_batch`. Plain values and sample weights can be traced through `fit`."
        ) from None
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths. Pass one flat list of numbers; "
            "`fit_batch` takes a list of samples."
        ) from None
    if array.dtype.kind in "OUS":
        return _from_objects(np.asarray(data, dtype=object), name)
    if array.dtype.kind in "cmM":
        remedy = "the real part or the modulus" if array.dtype.kind == "c" else "seconds or days"
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}. Convert to {remedy}.")
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    def convert(entry: Any) -> float | None:
        if entry is None or type(entry).__name__ == "NAType":  # pandas.NA, without the import
            return np.nan
        if isinstance(entry, str | bytes | complex) or not hasattr(entry, "__float__"):
            return None
        return None if np.ndim(entry) else float(entry)

    values = [convert(entry) for entry in array.flat]
    if bad := [row for row, value in enumerate(values) if value is None]:
        raise TypeError(
            f"{name} must hold real numbers, but {len(bad)} of {array.size} entries are text or "
            f"other objects; the first is {array.flat[bad[0]]!r:.60}, in row {bad[0]}. "
            "Pass a list or array of numbers."
        )
    return np.array(values, dtype=float).reshape(array.shape)


def vector(array: Any, name: str) -> Any:
    """A flat view of a vector, a single row or a single column."""
    if sum(length > 1 for length in array.shape) > 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {array.shape}. Pick one column, or "
            "use `fit_batch` to fit each row."
        )
    return array.reshape(-1)


def real_vector(data: Any, name: str) -> np.ndarray:
    return vector(real_array(data, name), name)


def refuse(bad: np.ndarray, values: np.ndarray, what: str, remedy: str) -> None:
    """Raise if any row is `bad`. `what` completes "3 of 272 ...", as in "counts are negative"."""
    if bad.any():
        row = int(np.argmax(bad))
        shown = np.ravel(values[row])
        first = ", ".join(f"{value:.10g}" for value in shown)
        first = first if len(shown) == 1 else f"({first})"
        raise ValueError(
            f"{bad.sum()} of {len(bad)} {what}; the first is {first}, in row {row}. {remedy}"
        )


def same_length(**arrays: Any) -> None:
    (first, expected), *others = ((name, len(array)) for name, array in arrays.items())
    for name, length in others:
        if length != expected:
            raise ValueError(
                f"{first} has {expected} entries but {name} has {length}, so row "
                f"{min(length, expected)} is incomplete. Give one of each for every observation."
            )


def counts_vector(data: Any, name: str) -> np.ndarray:
    """Counts or sample weights: finite, not negative, and not all zero."""
    counts = real_vector(data, name).astype(float)
    refuse(~np.isfinite(counts), counts, f"{name} are not finite", "Use 0 to leave a row out.")
    refuse(counts < 0, counts, f"{name} are negative", "They count copies, so use 0 or more.")
    if len(counts) and not counts.any():
        raise ValueError(
            f"All {len(counts)} {name} are zero, so there is no data. Make one positive."
        )
    return counts


def whole_number(value: Any, name: str, least: int = 0) -> int:
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r:.60}.")
    if not float(number).is_integer() or number < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, but is {number}.")
    return int(float(number))


def valid_degree(value: Any) -> int:
    degree = whole_number(value, "degree")
    if degree > MAX_DEGREE:
        raise ValueError(
            f"degree {degree} is above the limit of {MAX_DEGREE:,}. Use a lower degree; a "
            "narrower support gives the same detail with less."
        )
    return degree


def one_of(value: Any, options: Collection[str], name: str) -> str:
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(map(repr, options))
        raise ValueError(f"Unknown {name} {value!r:.60}. Choose one of {choices}.")
    return value


def pair(support: Any) -> tuple[Any, Any]:
    try:
        low, high = support
    except (TypeError, ValueError):
        raise ValueError(f"support must be a pair (a, b), not {support!r:.60}.") from None
    return low, high


def ordered_support(low: Any, high: Any) -> None:
    with np.errstate(invalid="ignore", over="ignore"):
        bad = ~((low < high) & np.isfinite(np.subtract(high, low, dtype=float)))
    if np.any(bad):
        a, b = (np.broadcast_to(end, np.shape(bad))[bad].flat[0] for end in (low, high))
        raise ValueError(
            f"The support ({a:.10g}, {b:.10g}) is not an interval of finite, positive length. "
            "Give (a, b) with a < b."
        )

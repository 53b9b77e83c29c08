"""Checks on input that several public functions share."""

import numbers
from collections.abc import Callable, Collection
from datetime import date, timedelta
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import (
    AnyArray,
    Flag,
    Scalar,
    Vector,
    in_jax,
    is_placed,
    is_traced,
    namespace,
    precision,
)
from .compiling import float64, lenient
from .frames import is_null, plain_array

MAX_DEGREE = 5000
# Weights often come from float32 work, even when they arrive as float64.
SUM_TOLERANCE = 1e-5
_TIMES = (date, timedelta, np.datetime64, np.timedelta64)


def real_array(data: Any, name: str) -> np.ndarray:
    """`data` as a float array, with NaN for missing entries. float32 and float64 are not copied."""
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, real_array(data.data, name))
    data = data if isinstance(data, Array) else plain_array(data)
    try:
        array = np.asarray(jax.device_get(data) if isinstance(data, Array) else data)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{name} must be concrete here, but is traced by jit, vmap or grad. Make this call "
            "outside the transformation, and close over its result."
        ) from None
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths. Pass one flat list of numbers; "
            "`fit_batch` takes a list of samples."
        ) from None
    if _holds_times(array):
        raise TypeError(
            f"{name} must hold real numbers, not dates or durations, whose unit is for you to "
            "choose. Convert to seconds or days: `np.asarray(dates, 'datetime64[s]') - "
            "np.datetime64('2000-01-01')` is a duration, and `np.asarray(duration, "
            "'timedelta64[s]') / np.timedelta64(1, 'D')` is in days."
        )
    if array.dtype.kind in "OUS":
        return _from_objects(np.asarray(data, dtype=object), name)
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} must hold real numbers, not {array.dtype}. Convert to the real part or the "
            "modulus."
        )
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def _holds_times(array: np.ndarray) -> bool:
    if array.dtype != object:
        return array.dtype.kind in "mM"
    return any(isinstance(entry, _TIMES) for entry in array.flat)


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    def convert(entry: Any) -> float | None:
        if is_null(entry):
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


def real_or_traced(data: Any, name: str) -> AnyArray:
    if not is_traced(data):
        return real_array(data, name)
    with lenient():
        return jnp.asarray(data, precision(jnp.asarray(data)))


def real_in_place(data: Any, name: str) -> AnyArray:
    """An array that stays where it is, if it was put there."""
    stays = isinstance(data, Array) and is_placed(data) and data.dtype.kind != "c"
    with lenient():
        return data.astype(precision(data)) if stays else real_or_traced(data, name)


def probabilities(data: Any, name: str) -> AnyArray:
    q = real_in_place(data, name)
    if not is_traced(q):
        with float64():
            if ((q < 0) | (q > 1)).any():
                flat = real_vector(q.ravel(), name)
                refuse(
                    (flat < 0) | (flat > 1),
                    flat,
                    "probabilities lie outside [0, 1]",
                    f"Fix `{name}`.",
                )
    return q


def broadcasts(array: AnyArray, name: str, batch_shape: tuple[int, ...]) -> None:
    try:
        np.broadcast_shapes(array.shape, batch_shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast against a batch of shape "
            f"{batch_shape}. For every point under every distribution, pass "
            f"{name}[:{', None' * len(batch_shape)}]."
        ) from None


def draws_shape(key: Any, sample_shape: Any) -> tuple[int, ...]:
    if isinstance(key, int | tuple | np.integer | np.random.Generator):
        raise TypeError(
            f"sample takes a JAX random key first, not {key!r:.60}. Call it as "
            "dist.sample(jax.random.key(0), 100)."
        )
    return tuple(np.atleast_1d(sample_shape).astype(int).tolist())


def number_or_array(data: Any, name: str) -> Scalar:
    """A parameter. A concrete one keeps its float64, which timestamps need."""
    array = real_or_traced(data, name)
    return array if is_traced(array) else array.astype(float) if array.ndim else float(array)


def vector(array: Vector, name: str) -> Vector:
    """A flat view of a vector, a single row or a single column."""
    if sum(length > 1 for length in array.shape) > 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {array.shape}. Pick one column, or "
            "use `fit_batch` to fit each row."
        )
    return array.reshape(-1)  # pyright: ignore


def real_vector(data: Any, name: str) -> np.ndarray:
    return vector(real_array(data, name), name)


def column(data: Any, name: str) -> AnyArray:
    """A traced vector, or a float64 copy that later changes to the caller's array cannot reach."""
    array = vector(real_or_traced(data, name), name)
    if isinstance(array, np.ndarray):
        array = array.astype(float)
        array.flags.writeable = False
    return array


def require(is_met: Flag, words: Callable[[], str]) -> Flag:
    """Every check of values ends here. NumPy's flag raises if it is false; a trace cannot raise.

    So the flag is returned too, for a traced fit to turn into `Status.INVALID_INPUT`.
    """
    if not in_jax(is_met) and not is_met:
        raise ValueError(words())
    return is_met


def refuse(bad: AnyArray, shown: AnyArray | tuple, what: str, remedy: str) -> Flag:
    """`require` that no row is `bad`. `what` completes "3 of 272 ...": "counts are negative"."""
    return require(~bad.any(), lambda: about_bad_rows(bad, shown, what, remedy))


def about_bad_rows(bad: AnyArray, shown: AnyArray | tuple, what: str, remedy: str) -> str:
    row, columns = int(bad.argmax()), shown if isinstance(shown, tuple) else (shown,)
    first = ", ".join(f"{column[row]:.10g}" for column in columns)
    first = first if len(columns) == 1 else f"({first})"
    return f"{bad.sum()} of {len(bad)} {what}; the first is {first}, in row {row}. {remedy}"


def require_concrete(what: str, *trees: object) -> None:
    if is_traced(trees):
        raise TypeError(f"{what} needs concrete arrays. Call it outside jit, vmap or grad.")


def check_counts(counts: AnyArray, name: str) -> Flag:
    """Counts or sample weights are finite, not negative, and not all zero."""
    is_valid = refuse(
        ~(abs(counts) < np.inf), counts, f"{name} are not finite", "Use 0 to leave a row out."
    )
    is_valid &= refuse(
        counts < 0, counts, f"{name} are negative", "They count copies, so use 0 or more."
    )
    words = f"All {len(counts)} {name} are zero, so there is no data. Make one positive."
    return is_valid & require(counts.any() | (not len(counts)), lambda: words)


@np.errstate(invalid="ignore", over="ignore")
def check_ordered(low: Scalar, high: Scalar) -> Flag:
    xp = namespace(low, high)
    bad = ~(xp.less(low, high) & xp.isfinite(high - low))

    def words() -> str:
        a, b = (np.broadcast_to(end, bad.shape)[bad].flat[0] for end in (low, high))
        return (
            f"The support ({a:.10g}, {b:.10g}) is not an interval of finite, positive length. "
            "Give (a, b) with a < b."
        )

    return require(~bad.any(), words)


def same_length(**arrays: AnyArray) -> None:
    (first, expected), *others = ((name, len(array)) for name, array in arrays.items())
    for name, length in others:
        if length != expected:
            raise ValueError(
                f"{first} has {expected} entries but {name} has {length}, so row "
                f"{min(length, expected)} is incomplete. Give one of each for every observation."
            )


def whole_number(value: Any, name: str, least: int = 0) -> int:
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r:.60}.")
    if not float(number).is_integer() or number < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, but is {number}.")
    return int(float(number))


def valid_degree(value: Any, limit: int = MAX_DEGREE) -> int:
    degree = whole_number(value, "degree")
    if degree > limit:
        hint = "; a narrower support gives the same detail with less" * (limit == MAX_DEGREE)
        raise ValueError(
            f"degree {degree} is above the limit of {limit:,}. Use a lower degree{hint}."
        )
    return degree


def candidate_degrees(degree: Any, limit: int = MAX_DEGREE) -> tuple[int, ...] | None:
    if degree is None:
        return None
    if isinstance(degree, range) and degree:
        valid_degree(degree[-1], limit)  # before a huge range is walked
    if isinstance(degree, str) or not np.iterable(degree):
        return (valid_degree(degree, limit),)
    if not (candidates := sorted({valid_degree(candidate, limit) for candidate in degree})):
        raise ValueError(f"degree={degree!r} has no candidates. Pass some, such as range(2, 21).")
    return tuple(candidates)


def one_of(value: Any, options: Collection[str], name: str) -> str:
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(map(repr, options))
        raise ValueError(f"Unknown {name} {value!r:.60}. Choose one of {choices}.")
    return value


def true_or_false(flag: Any, name: str) -> bool:
    if not isinstance(flag, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {flag!r:.60}.")
    return bool(flag)


def pair(support: Any) -> tuple[Any, Any]:
    try:
        low, high = support
    except (TypeError, ValueError):
        raise ValueError(f"support must be a pair (a, b), not {support!r:.60}.") from None
    return low, high


def positive_tolerance(tol: Any, meaning: str) -> float | None:
    if not (tol is None or (isinstance(tol, numbers.Real) and 0 < float(tol) < np.inf)):
        raise ValueError(f"tol is {meaning}, and must be a positive number, not {tol!r:.60}.")
    return None if tol is None else float(tol)

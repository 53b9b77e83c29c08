"""`Bernstein`: the checks on its arguments, its own methods, and the fields of its file.

The formulas are in `beta_mixture.py`, and the methods that all distributions have in
`univariate.py`.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from bernjax._core.arrays import AnyArray, Scalar, cast, in_jax, is_traced, precision
from bernjax._core.basis import elevate
from bernjax._core.checks import (
    SUM_TOLERANCE,
    check_ordered,
    number_or_array,
    pair,
    real_array,
    real_in_place,
    refuse,
    valid_degree,
)
from bernjax._core.compiling import lenient

from . import storage
from .accelerated import AcceleratedScale
from .beta_mixture import BernsteinFormulas
from .dispatch import Method, where_placed
from .foreign import AnyWarp, Foreign, as_warp
from .rescaled import rescaled
from .scale import Located, Place, Scale, Support, Uncut, Warped, warp_of, without_unused_peaks
from .series import WEIGHTS_PER_TERM, checked_coefficients, series_weights
from .storage import Fields, entry, float_type, listed, numbers
from .stretch import in_use
from .univariate import Index, Univariate, spread, taken
from .warp import Warp

# Known by its identity: with a warp, a support that was not given is the warp's own.
NOT_GIVEN = tuple(np.arange(2.0).tolist())

_OPEN = {"low": -np.inf, "high": np.inf}
_LEAST_WIDTH = 64  # of a series' weights: even a few terms can make a peak that needs so many


@jax.tree_util.register_pytree_with_keys_class
class Bernstein(Univariate):
    """A mixture of the densities beta(i + 1, m - i + 1), i = 0..m, stretched over a support.

    An immutable pytree whose leaves are the weights, the two ends of the support and the warp's
    parameters. Leading axes of those broadcast against each other and against the argument of a
    method. Both ends belong to the support. Derivatives of the density, the cdf, the quantiles and
    the moments treat the weights as free coordinates, with no renormalising.

    Args:
        weights: Shape (..., m + 1), not negative, and summing to 1 along the last axis.
        support: The ends (a, b), with a < b. With a warp they cut it short, may be None or
            infinite, and are by default its own.
        warp: A `Warp`, or any object with `cdf`, `log_prob` and `icdf`. The density is then
            g(x) B(G(x)), with G the warp's cdf and B the mixture on [0, 1].

    >>> dist = bj.Bernstein([0.5, 0.3, 0.2])
    >>> print(f"{dist.prob(0.0):.4f} {dist.cdf(0.5):.4f}")
    1.5000 0.6125
    """

    __slots__ = ("_leaves_are_final", "_warp", "support", "weights")
    weights: AnyArray
    support: tuple[Scalar, Scalar]
    _warp: AnyWarp | None
    _leaves_are_final: bool  # whether JAX built it, and must get back the leaves that it gave

    def __init__(self, weights: Any, support: Any = NOT_GIVEN, *, warp: Any = None) -> None:
        weights = _per_component(weights, "weights")
        warp = None if warp is None else as_warp(warp)
        ends = _ends(support) if warp is None else warped_ends(support, warp)
        self.__setstate__({"weights": _on_simplex(weights), "support": ends, "_warp": warp})
        try:
            _ = self.batch_shape
        except ValueError:
            raise ValueError(
                f"The leading axes of the weights, {weights.shape[:-1]}, do not broadcast against "
                f"the ends of the support, of shapes {tuple(map(np.shape, self.support))}"
                f"{'' if warp is None else f', and the warp, of shape {warp.batch_shape}'}."
            ) from None

    @classmethod
    def from_logits(cls, logits: Any, support: Any = NOT_GIVEN, *, warp: Any = None) -> Bernstein:
        """The distribution whose weights are the softmax of `logits` along the last axis."""
        logits = _per_component(logits, "logits")
        if not is_traced(logits):
            top = real_array(logits, "logits").max(axis=-1).ravel()
            refuse(
                ~np.isfinite(top), top, "sets of logits have no finite maximum", "Check for NaN."
            )
        if in_jax(logits):
            with lenient():
                return cls(jax.nn.softmax(logits), support, warp=warp)
        return cls(softmax(logits.astype(float), axis=-1).astype(logits.dtype), support, warp=warp)

    @classmethod
    def from_series(cls, coefficients: Any, support: Any = None, *, warp: Any = None) -> Bernstein:
        """The distribution whose logits are a `series`, on the arcsine scale.

        Zeros give the uniform distribution, or the warp itself. The degree is 63, or four times the
        number of terms less one if that is more.

        Args:
            coefficients: Shape (..., terms).
            support: The ends (a, b). By default they are 0 and 1, or those of the warp.
            warp: As for `Bernstein`.

        >>> skewed = bj.Bernstein.from_series([0.5, 0.2], warp=bj.Warp.normal(0, 1))
        >>> print(skewed.degree, f"{skewed.mean():.2f}")
        63 -0.45
        """
        coefficients = checked_coefficients(coefficients)
        width = valid_degree(max(WEIGHTS_PER_TERM * coefficients.shape[-1], _LEAST_WIDTH) - 1) + 1
        weights = series_weights(coefficients, width)
        return cls(weights, NOT_GIVEN if support is None else support, warp=warp)

    @property
    def degree(self) -> int:
        """m: one less than the number of weights."""
        return self.weights.shape[-1] - 1

    @property
    def warp(self) -> Any:
        """The warp as it was given or chosen, or None."""
        warp: object = self._warp
        if isinstance(warp, AcceleratedScale):
            warp = warp_of(warp.scale)  # pyright: ignore
        return warp.given if isinstance(warp, Foreign) else warp

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the weights, broadcast against the support and the warp."""
        own = () if self._warp is None else self._warp.batch_shape
        return np.broadcast_shapes(self.weights.shape[:-1], *map(np.shape, self.support), own)

    @lenient()
    def elevate(self, degree: int) -> Bernstein:
        """The same density, written with `degree` + 1 weights."""
        if valid_degree(degree) < self.degree:
            raise ValueError(
                f"Degree {self.degree} cannot be elevated to the lower degree {degree}. Ask for "
                f"{self.degree} or more, or fit again."
            )
        weights = elevate(self.weights, self.degree, int(degree))
        return unchecked(weights.astype(self.weights.dtype), *self.support, self._warp)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the exact weights, support and warp to a JSON file, which `bernjax.load` reads."""
        self._require_concrete("save")
        storage.write(path, "Bernstein", *as_fields(self.weights, self.support, self._warp))

    @classmethod
    def _from_fields(cls, fields: Fields) -> Bernstein:
        weights, support, warp = from_fields(fields)
        return cls(weights, support, warp=warp)

    def _require_intact(self) -> None:
        """Refuse leaves that an optimiser has moved. Finite differences move them far less."""
        if is_traced(self.weights, self.support):
            return
        with jax.transfer_guard("allow"):
            weights, low, high = map(np.asarray, (self.weights, *self.support))
        totals = weights.sum(axis=-1)
        if (abs(totals - 1) > 0.1).any() or (weights < -0.05).any() or (low >= high).any():
            raise ValueError(
                f"This is no longer a distribution: its weights sum to {totals.max():.3g}, the "
                f"least is {weights.min():.3g}, and its support is ({low.max():.3g}, "
                f"{high.min():.3g}). Its own leaves cannot be trained. Train logits, and build it "
                "with `Bernstein.from_logits` inside the loss."
            )

    @property
    def _scale(self) -> Scale:
        if self._warp is None:
            return Support.between(*self.support)
        if isinstance(self._warp, AcceleratedScale):
            return Uncut(*self.support, self._warp)
        if isinstance(self._warp, Warp):
            ends = (*self.support, *self._warp.support)
            if all(isinstance(end, float) for end in ends) and ends[:2] == ends[2:]:
                return without_unused_peaks(Uncut(*self.support, self._warp))
        return without_unused_peaks(Warped(*self.support, self._warp))

    @property
    def _formulas(self) -> BernsteinFormulas:
        self._require_intact()
        return BernsteinFormulas(self.weights, self._scale)

    @lenient()
    def _dtype(self, *arguments: Scalar) -> np.dtype:
        return precision(self.weights, self.support, self._warp, arguments)

    @np.errstate(all="ignore")
    def _located(self, x: AnyArray) -> Place | Located:
        """Where `x` lies: in float64, unless it or the scale is traced."""
        scale = self._scale
        if not in_jax(x, scale):
            return scale.locate(scale.widened(x))
        if not is_traced(x, scale):
            run, dtype = partial(where_placed, rounds=False), self._dtype(x)
            x = run(Method("widened", (("dtype", x.dtype),)), dtype, scale, x)
            return run(Method("locate"), dtype, scale, x)  # pyright: ignore
        with lenient():
            dtype = precision(x, scale)
            if not in_jax(scale) and np.any(np.equal(*cast(scale.ends, dtype, np))):
                raise ValueError(
                    f"In {dtype} the two ends of the support are the same number. Subtract an "
                    "origin from the data before fitting, or work in float64 with "
                    "`jax.enable_x64()`."
                )
            if isinstance(scale, Warped):
                scale = jax.tree.map(lambda a: a if in_jax(a) else np.asarray(a, dtype), scale)
            return scale.locate(jnp.asarray(x, dtype))

    def _rescaled(self, loc: Scalar, scale: Scalar) -> Any:
        if isinstance(self._warp, AcceleratedScale):
            return super()._rescaled(loc, scale)
        warp = None if self._warp is None else self._warp._rescaled(loc, scale)
        low, high = (rescaled(end, loc, scale) for end in self.support)
        if not is_traced(low, high) and not np.all(low < high):
            check_ordered(low, high)
        return unchecked(self.weights, low, high, warp)

    def _take(self, index: Index) -> Bernstein:
        shape = self.batch_shape
        if self._warp is not None and self._warp.batch_shape and not _is_elementwise(self._warp):
            raise TypeError(
                f"A batch whose warp is a batch of {self._warp} cannot be indexed. Index the "
                "warp's parameters, and build the distribution again."
            )
        ends, warp = self.support, self._warp
        if warp is not None and warp.batch_shape:
            warp = jax.tree.map(lambda leaf: taken(leaf, shape, index), warp)
        low, high = (taken(end, shape, index) for end in ends)
        return unchecked(taken(self.weights, shape, index, 1), low, high, warp)

    def __getstate__(self) -> dict:
        state = {"weights": self.weights, "support": self.support}
        return state if self._warp is None else state | {"_warp": self._warp}

    def __setstate__(self, state: dict[str, object]) -> None:
        defaults = {"_warp": None, "_leaves_are_final": False}
        for name, value in (defaults | state).items():
            object.__setattr__(self, name, value)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A Bernstein is immutable. Make a new one with the {name} you want.")

    def __repr__(self) -> str:
        if not isinstance(self.weights, np.ndarray | Array) or is_traced(self):
            return f"Bernstein(weights={self.weights}, support={self.support})"
        if self.batch_shape:
            return f"Bernstein(degree={self.degree}, batch_shape={self.batch_shape})"
        low, high = self.support
        warp = "" if self._warp is None else f", warp={self._warp}"
        return f"Bernstein(degree={self.degree}, support=({low:.10g}, {high:.10g}){warp})"

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        weights, support, warp = self.weights, self.support, self._warp
        if not self._leaves_are_final and (shape := self.batch_shape):
            widen = partial(spread, shape=shape, dtype=weights.dtype)
            support = tuple(map(widen, support))
            if warp is not None and _is_elementwise(warp):
                warp = jax.tree.map(widen, warp)
            weights = spread(weights, (*shape, self.degree + 1), weights.dtype)
        keys = map(jax.tree_util.GetAttrKey, ("weights", "support", "warp"))
        parts = (weights, support) if warp is None else (weights, support, warp)
        return list(zip(keys, parts, strict=False)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence) -> Bernstein:
        dist = unchecked(children[0], *children[1], *children[2:])
        object.__setattr__(dist, "_leaves_are_final", True)
        return dist


def unchecked(
    weights: AnyArray, low: Scalar, high: Scalar, warp: AnyWarp | None = None
) -> Bernstein:
    """A `Bernstein` from parts known to be valid, or from whatever JAX puts in their place.

    Pickles from the first release call this function by its name and module.
    """
    dist = object.__new__(Bernstein)
    dist.__setstate__({"weights": weights, "support": (low, high), "_warp": warp})
    return dist


def _is_elementwise(warp: AnyWarp) -> bool:
    """Whether each leaf of the warp holds one number for each distribution, and no more axes."""
    leaves, shape = jax.tree.leaves(warp), warp.batch_shape
    fits = (
        all(n in (1, m) for n, m in zip(np.shape(a)[::-1], shape[::-1], strict=False))
        for a in leaves
    )
    return bool(leaves) and max(map(np.ndim, leaves)) <= len(shape) and all(fits)


def _per_component(values: Any, name: str) -> AnyArray:
    values = real_in_place(values, name)
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(
            f"{name} must have shape (..., degree + 1), with one entry or more, not {values.shape}."
        )
    valid_degree(values.shape[-1] - 1)
    return values


def _on_simplex(given: AnyArray) -> AnyArray:
    if is_traced(given):
        return given
    weights = real_array(given, "weights").copy()
    flat, totals = weights.ravel(), weights.sum(axis=-1, dtype=float).ravel()
    remedy = "Use `Bernstein.from_logits` for unconstrained numbers."
    refuse(~(flat >= 0), flat, "weights are negative or NaN", remedy)
    off = ~(abs(totals - 1) <= SUM_TOLERANCE)
    refuse(off, totals, "sums of weights are not 1", f"Divide the weights by their sum. {remedy}")
    weights.flags.writeable = False
    return given if in_jax(given) else weights


def _ends(support: Sequence[Any]) -> tuple[Scalar, Scalar]:
    low, high = (number_or_array(end, "support") for end in pair(support))
    if not is_traced(low, high):
        check_ordered(low, high)
    return low, high


def warped_ends(support: Any, warp: AnyWarp) -> tuple[Scalar, Scalar]:
    given = (None, None) if support is NOT_GIVEN or support is None else pair(support)
    low, high = (
        open_ if end is None else number_or_array(end, "support")
        for end, open_ in zip(given, (-np.inf, np.inf), strict=True)
    )
    with lenient():
        scale = Warped.within(low, high, warp)
    if not is_traced(scale.ends) and not np.all(scale.low < scale.high):
        raise ValueError(
            f"The support {given} holds no part of the warp's own, {warp.support}. Give (a, b) "
            "with a < b, or leave the support out."
        )
    return scale.ends


def as_fields(
    weights: AnyArray, support: tuple[Scalar, Scalar], warp: AnyWarp | None
) -> tuple[int, Fields]:
    """The lowest version that can hold the distribution, and its fields."""
    weights = real_array(weights, "weights")
    _refuse_unloadable(weights)
    fields = {
        "dtype": weights.dtype.name,
        "support": [*map(listed, support)],
        "weights": weights.tolist(),
    }
    if warp is None:
        check_ordered(*(np.asarray(end, float) for end in support))
        return 1, fields
    if not isinstance(warp, Warp):
        raise TypeError(
            f"A warp of type {warp} cannot be saved: a file holds numbers, and no code. Use a "
            "`bernjax.Warp`, or save `dist.weights` and build the distribution again."
        )
    saved = {name: listed(value) for name, value in warp._checked().parameters.items()}
    version = 4 if warp._has_knots or in_use(warp.peaks) else 2 if warp.shoulder == "normal" else 3
    if version > 2:
        saved["shoulder"] = warp.shoulder
    # Knots and peaks that change nothing are kept in any version, whose readers may ignore them.
    for name in ("components", "knots", "peaks"):
        if getattr(warp, name):
            saved[name] = jax.tree.map(listed, getattr(warp, name))
    return version, fields | {"warp": saved}


def from_fields(fields: Fields) -> tuple[np.ndarray, list, Warp | None]:
    """The weights, the support and the warp, for `Bernstein` to check."""
    dtype, support = float_type(fields, "dtype"), fields.get("support")
    if not isinstance(support, list) or len(support) != 2:
        raise ValueError(f'"support" must be a list of two ends, not {support!r:.40}.')
    weights = numbers(fields.get("weights"), "weights").astype(dtype)
    if fields.get("version") == 1:
        return weights, [numbers(end, "support") for end in support], None
    saved = entry(fields, "warp", dict)
    parts = {
        k: number_or_array(numbers(saved.get(k, ""), k, _OPEN.get(k)), k) for k in Warp().parameters
    }
    ends = [
        numbers(end, "support", null) for end, null in zip(support, _OPEN.values(), strict=True)
    ]
    saved = {"components": [], "knots": [], "peaks": []} | saved
    if fields.get("version") == 2:
        saved |= {"shoulder": "normal", "components": []}
    if len(knots := entry(saved, "knots", list)) not in (0, 2):
        raise ValueError(f'"knots" must be a list of two, not {knots!r:.40}.')
    warp = Warp(
        **parts,
        shoulder=entry(saved, "shoulder", str),
        components=_triples(saved, "component", "[logit, loc, scale]"),
        knots=tuple(
            number_or_array(numbers(knot, "knots", null), "knots")
            for knot, null in zip(knots, _OPEN.values(), strict=False)
        ),
        peaks=_triples(saved, "peak", "[length, centre, scale]"),
    )
    return weights, ends, warp._checked()


def _triples(saved: Fields, noun: str, form: str) -> tuple[tuple[Scalar, Scalar, Scalar], ...]:
    name = f"{noun}s"

    def triple(own: object) -> tuple[Scalar, Scalar, Scalar]:
        if not isinstance(own, list) or len(own) != 3:
            raise ValueError(f"A {noun} must be {form}, not {own!r:.40}.")
        first, second, third = (number_or_array(numbers(v, name), name) for v in own)
        return first, second, third

    return tuple(map(triple, entry(saved, name, list)))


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

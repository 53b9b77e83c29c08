"""`Bernstein`: the checks at its door, and its methods."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from bernjax._runtime.arrays import (
    AnyArray,
    Scalar,
    cast,
    in_jax,
    is_traced,
    namespace,
    precision,
)
from bernjax._runtime.checks import (
    STRICT,
    SUM_TOLERANCE,
    broadcasts,
    draws_shape,
    number_or_array,
    pair,
    probabilities,
    real_array,
    real_in_place,
    refuse,
    valid_degree,
    whole_number,
)
from bernjax._runtime.programs import float64, lenient, program

from . import methods, storage, summaries
from .dispatch import computed, elevated, uniform_draws
from .fields import as_fields, from_fields
from .foreign import AnyWarp, Foreign, as_warp
from .rules import OpenRule, Rule
from .slopes import Centre
from .storage import Fields
from .support import Place, Support
from .warped import Located, Scale, Warped

# Known by its identity: with a warp, a support that was not given is the warp's own.
NOT_GIVEN = tuple(np.arange(2.0).tolist())


@jax.tree_util.register_pytree_with_keys_class
class Bernstein:
    """A mixture of the densities beta(i + 1, m - i + 1), i = 0..m, stretched over a support.

    An immutable pytree whose leaves are the weights, the two ends of the support and the warp's
    parameters. Leading axes of those broadcast against each other and against the argument of a
    method. Both ends belong to the support. Derivatives treat the weights as free coordinates, with
    no renormalising.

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

    __slots__ = ("_centre", "_warp", "support", "weights")
    weights: AnyArray
    support: tuple[Scalar, Scalar]
    _warp: AnyWarp | None
    _centre: Centre | None  # only while `estimate` differentiates a function of this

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

    @property
    def degree(self) -> int:
        """m: one less than the number of weights."""
        return self.weights.shape[-1] - 1

    @property
    def warp(self) -> Any:
        """The warp as it was given or chosen, or None."""
        return self._warp.given if isinstance(self._warp, Foreign) else self._warp

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the weights, broadcast against the support and the warp."""
        own = () if self._warp is None else self._warp.batch_shape
        return np.broadcast_shapes(self.weights.shape[:-1], *map(np.shape, self.support), own)

    def log_prob(self, x: Any) -> Array:
        """The logarithm of the density at `x`; -inf outside the support."""
        return self._at(methods.log_prob, x)

    def prob(self, x: Any) -> Array:
        """The density at `x`; 0 outside the support."""
        return self._at(methods.prob, x)

    def cdf(self, x: Any) -> Array:
        """P(X <= x)."""
        return self._at(methods.cdf, x)

    def survival(self, x: Any) -> Array:
        """P(X > x), accurate in the far tail too."""
        return self._at(methods.survival, x)

    def icdf(self, q: Any) -> Array:
        """The quantile at probability `q`. A traced `q` outside [0, 1] gives NaN."""
        dtype, q = self._argument(q, "q")
        probabilities(q, "q")
        return self._computed(methods.icdf, dtype, q)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape (*sample_shape, *batch_shape), differentiable in weights and support."""
        shape = (*draws_shape(key, sample_shape), *self.batch_shape)
        return self.icdf(uniform_draws(key, shape, self._dtype()))

    def mean(self) -> Array:
        """E X. Under a warp with heavy tails it may be infinite, or NaN if both sides are."""
        return self._summary(methods.mean)

    def variance(self) -> Array:
        """E (X - E X)^2; infinite if that diverges, and NaN if the mean is."""
        return self._summary(methods.variance)

    def stddev(self) -> Array:
        """The square root of the variance."""
        return self._summary(methods.stddev)

    def moment(self, k: int) -> Array:
        """The raw moment E X^k, for a whole number k."""
        return self._summary(partial(methods.moment, whole_number(k, "k")))

    def entropy(self) -> Array:
        """-E log f(X), in nats."""
        return self._summary(methods.entropy)

    def mode(self) -> Array:
        """Where the density is highest; one such point, if there are several."""
        return self._summary(methods.mode)

    @lenient()
    def expect(self, fn: Callable[[Array], object]) -> Array:
        """E fn(X), for a JAX function of one number. The shape is (*batch_shape, *fn's shape).

        It is a Gauss rule of 512 points or more, so a jump in `fn` costs accuracy: use `cdf`.
        """
        return self._integrated(partial(summaries.expectation, fn))

    @lenient()
    def functional(self, psi: Callable[[Array, Array], object], guess: Any) -> Array:
        """The root theta of E psi(X, theta) = 0, found from `guess` (the paper's Section 2.4).

        `psi` takes one number and an array like `guess`, returns an array like `guess`, and must
        be differentiable in theta. If no root is found this raises; under a trace it gives NaN.

        >>> dist = bj.Bernstein([0.25, 0.75])
        >>> print(f"{dist.functional(lambda x, theta: x - theta, 0.0):.4f}")
        0.5833
        """
        guess = jnp.asarray(guess, self._dtype())

        def terms(x: Array, theta: Array) -> Array:
            value = jnp.asarray(psi(x, theta.reshape(guess.shape)), guess.dtype)
            if value.size != guess.size:
                raise ValueError(
                    f"psi gives {value.size} equations for the {guess.size} unknowns in `guess`. "
                    "Return one for each."
                )
            return value.ravel()

        def solve(rule: Rule | OpenRule) -> Array:
            def average(fn: Callable, theta: Array) -> AnyArray:
                return summaries.expectation(lambda x: fn(x, theta), rule)

            size = partial(average, lambda x, theta: abs(terms(x, theta)))
            return summaries.root(partial(average, terms), guess.ravel(), size).reshape(guess.shape)

        theta = self._integrated(solve)
        if not is_traced(theta) and np.isnan(theta).any():
            raise ValueError(
                f"No root of E psi(x, theta) = 0 was found from the guess {guess}. Try a closer "
                "guess, and see that psi is differentiable in theta (for a quantile, use `icdf`)."
            )
        return theta

    @lenient()
    def elevate(self, degree: int) -> Bernstein:
        """The same density, written with `degree` + 1 weights."""
        if valid_degree(degree) < self.degree:
            raise ValueError(
                f"Degree {self.degree} cannot be elevated to the lower degree {degree}. Ask for "
                f"{self.degree} or more, or fit again."
            )
        weights = elevated(self.weights, self.degree, int(degree))
        return unchecked(weights.astype(self.weights.dtype), *self.support, self._warp)

    def to_scipy(self) -> Any:
        """This distribution as a frozen `scipy.stats` one, which works in float64."""
        from .frozen import frozen  # scipy.stats is slow to import

        self._require_concrete("to_scipy")
        if self.batch_shape:
            raise ValueError(
                f"`to_scipy` takes one distribution, not a batch of shape {self.batch_shape}. "
                "Pick one, as in `fits[0].dist`."
            )
        self._require_intact()
        return frozen(*cast((real_array(self.weights, "weights"), self._scale), float, np))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the exact weights, support and warp to a JSON file, which `bernjax.load` reads."""
        self._require_concrete("save")
        storage.write(path, "Bernstein", *as_fields(self.weights, self.support, self._warp))

    @classmethod
    def _from_fields(cls, fields: Fields) -> Bernstein:
        weights, support, warp = from_fields(fields)
        return cls(weights, support, warp=warp)

    def _require_concrete(self, method: str) -> None:
        if is_traced(self):
            raise TypeError(
                f"`{method}` needs concrete weights. Call it outside jit, vmap or grad."
            )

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
        return Warped(*self.support, self._warp)

    @lenient()
    def _dtype(self, *arguments: Scalar) -> np.dtype:
        return precision(self.weights, self.support, self._warp, arguments)

    def _argument(self, x: Any, name: str) -> tuple[np.dtype, AnyArray]:
        array = real_in_place(x, name)
        broadcasts(array, name, self.batch_shape)
        return self._dtype(x if isinstance(x, int | float) else array), array

    def _at(self, method: Callable, x: Any) -> Array:
        dtype, x = self._argument(x, "x")
        return self._computed(method, dtype, _placed(x, self._scale))

    def _summary(self, method: Callable) -> Array:
        return self._computed(method, self._dtype())

    def _computed(self, method: Callable, dtype: np.dtype, *more: object) -> Array:
        self._require_intact()
        answer = self._centre and self._centre.answer(method, self.weights, self._scale, *more)  # pyright: ignore
        return (
            answer
            if answer is not None
            else computed(method, dtype, self.weights, self._scale, *more)
        )

    def _integrated(self, reduce: Callable[..., AnyArray]) -> Array:
        """`reduce` of each distribution's quadrature rule."""
        self._require_intact()
        if self._centre:
            self._centre.sufficed = False
        weights, scale = cast((self.weights, self._scale), self._dtype())
        weights = jnp.broadcast_to(weights, (*self.batch_shape, self.degree + 1))
        if isinstance(scale, Warped):
            *parts, gauge, span = methods.open_rule(weights, scale)
            rule, axis = partial(OpenRule, gauge=gauge.ravel(), span=span), 1
        else:
            parts = weights, jax.tree.map(lambda a: jnp.broadcast_to(a, self.batch_shape), scale)
            rule, axis = (lambda weights, support: _quadrature(weights, self.degree, support)), 0

        def one(*parts: Any) -> AnyArray:
            return reduce(rule(*parts))

        for _ in self.batch_shape:
            one = jax.vmap(one, axis)
        return jnp.asarray(one(*parts))

    def __getstate__(self) -> dict[str, object]:
        return {k: getattr(self, k) for k in Bernstein.__slots__ if getattr(self, k) is not None}

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in ({"_warp": None, "_centre": None} | state).items():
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
        keys = map(jax.tree_util.GetAttrKey, ("weights", "support", "warp"))
        parts = (self.weights, self.support, self._warp)[: 2 if self._warp is None else 3]
        return list(zip(keys, parts, strict=False)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence) -> Bernstein:
        return unchecked(children[0], *children[1], *children[2:])


def unchecked(
    weights: AnyArray,
    low: Scalar,
    high: Scalar,
    warp: AnyWarp | None = None,
    centre: Centre | None = None,
) -> Bernstein:
    """A `Bernstein` from parts known to be valid, or from whatever JAX puts in their place.

    Pickles from the first release call this function by its name and module.
    """
    dist = object.__new__(Bernstein)
    dist.__setstate__(
        {"weights": weights, "support": (low, high), "_warp": warp, "_centre": centre}
    )
    return dist


_quadrature = program(summaries.quadrature)


@np.errstate(all="ignore")
def _placed(x: AnyArray, scale: Scale) -> Place | Located:
    """Where `x` lies: in float64, unless it or the scale is traced."""
    if not in_jax(x, scale):
        return methods.locate(scale, scale.widened(x))
    if not is_traced(x, scale):
        with float64():
            return methods.locate(cast(scale, float, namespace(x)), scale.widened(x))
    with lenient():
        dtype = precision(x, scale)
        if not in_jax(scale) and np.any(np.equal(*cast(scale.ends, dtype, np))):
            raise ValueError(
                f"In {dtype} the two ends of the support are the same number. Subtract an origin "
                "from the data before fitting, or work in float64 with `jax.enable_x64()`."
            )
        if isinstance(scale, Warped):
            scale = jax.tree.map(lambda a: a if in_jax(a) else np.asarray(a, dtype), scale)
        return methods.locate(scale, jnp.asarray(x, dtype))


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
        STRICT.ordered(low, high)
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

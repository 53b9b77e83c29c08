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

from .._checks import (
    SUM_TOLERANCE,
    ordered_support,
    pair,
    real_array,
    refuse,
    valid_degree,
    whole_number,
)
from .._host import is_traced
from . import pointwise, storage, summaries
from .dispatch import apply, cast, elevated, measured, place, precision
from .roots import root


@jax.tree_util.register_pytree_with_keys_class
class Bernstein:
    """A mixture of the densities beta(i + 1, m - i + 1), i = 0..m, stretched over a support.

    An immutable pytree whose leaves are the weights and the two ends of the support. Leading axes
    of those broadcast against each other and against the argument of a method. Both ends belong to
    the support. Derivatives treat the weights as free coordinates, with no renormalising.

    Args:
        weights: Shape (..., m + 1), not negative, and summing to 1 along the last axis.
        support: The ends (a, b), with a < b.

    >>> dist = bj.Bernstein([0.5, 0.3, 0.2])
    >>> print(f"{dist.prob(0.0):.4f} {dist.cdf(0.5):.4f}")
    1.5000 0.6125
    """

    __slots__ = ("support", "weights")
    weights: Any
    support: tuple[Any, Any]

    def __init__(self, weights: Any, support: Sequence[Any] = (0.0, 1.0)) -> None:
        weights = _per_component(weights, "weights")
        self._fill(weights if is_traced(weights) else _on_simplex(weights), *_ends(support))
        try:
            _ = self.batch_shape
        except ValueError:
            raise ValueError(
                f"The leading axes of the weights, {weights.shape[:-1]}, do not broadcast against "
                f"the ends of the support, of shapes {tuple(map(np.shape, self.support))}."
            ) from None

    @classmethod
    def from_logits(cls, logits: Any, support: Sequence[Any] = (0.0, 1.0)) -> Bernstein:
        """The distribution whose weights are the softmax of `logits` along the last axis."""
        logits = _per_component(logits, "logits")
        if is_traced(logits):
            return cls(jax.nn.softmax(logits), support)
        top = logits.max(axis=-1).ravel()
        refuse(~np.isfinite(top), top, "sets of logits have no finite maximum", "Check for NaN.")
        return cls(softmax(logits.astype(float), axis=-1).astype(logits.dtype), support)

    @property
    def degree(self) -> int:
        """m: one less than the number of weights."""
        return self.weights.shape[-1] - 1

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the weights, broadcast against the support."""
        return np.broadcast_shapes(self.weights.shape[:-1], *map(np.shape, self.support))

    def log_prob(self, x: Any) -> Array:
        """The logarithm of the density at `x`; -inf outside the support."""
        return self._at(pointwise.log_prob, x)

    def prob(self, x: Any) -> Array:
        """The density at `x`; 0 outside the support."""
        return self._at(pointwise.prob, x)

    def cdf(self, x: Any) -> Array:
        """P(X <= x)."""
        return self._at(pointwise.cdf, x)

    def survival(self, x: Any) -> Array:
        """P(X > x), accurate in the far tail too."""
        return self._at(pointwise.survival, x)

    def icdf(self, q: Any) -> Array:
        """The quantile at probability `q`. A traced `q` outside [0, 1] gives NaN."""
        dtype, q = self._argument(q, "q")
        if not is_traced(q):
            flat = q.ravel()
            refuse((flat < 0) | (flat > 1), flat, "probabilities lie outside [0, 1]", "Fix `q`.")
        return apply(pointwise.icdf, dtype, self.weights, measured(*self.support), q)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape (*sample_shape, *batch_shape), differentiable in weights and support."""
        if isinstance(key, int | tuple | np.integer | np.random.Generator):
            raise TypeError(
                f"sample takes a JAX random key first, not {key!r:.60}. Call it as "
                "dist.sample(jax.random.key(0), 100)."
            )
        shape = (*np.atleast_1d(sample_shape).astype(int).tolist(), *self.batch_shape)
        dtype = self._dtype()
        return self.icdf(jax.random.uniform(key, shape, dtype, minval=jnp.finfo(dtype).eps / 4))

    def mean(self) -> Array:
        """E X."""
        return self._summary(summaries.mean)

    def variance(self) -> Array:
        """E (X - E X)^2."""
        return self._summary(summaries.variance)

    def stddev(self) -> Array:
        """The square root of the variance."""
        return self._summary(summaries.stddev)

    def moment(self, k: int) -> Array:
        """The raw moment E X^k, for a whole number k."""
        return self._summary(summaries.moment(whole_number(k, "k")))

    def entropy(self) -> Array:
        """-E log f(X), in nats."""
        return self._summary(summaries.entropy)

    def mode(self) -> Array:
        """Where the density is highest; one such point, if there are several."""
        return self._summary(summaries.mode)

    def expect(self, fn: Callable[[Array], Any]) -> Array:
        """E fn(X), for a JAX function of one number. The shape is (*batch_shape, *fn's shape).

        It is a Gauss rule of 512 points or more, so a jump in `fn` costs accuracy: use `cdf`.
        """
        return self._integrated(partial(summaries.expectation, fn))

    def functional(self, psi: Callable[[Array, Array], Any], guess: Any) -> Array:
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

        def solve(points: Array, masses: Array) -> Array:
            def average(fn: Callable, theta: Array) -> Array:
                return summaries.expectation(lambda x: fn(x, theta), points, masses)

            size = partial(average, lambda x, theta: abs(terms(x, theta)))
            return root(partial(average, terms), guess.ravel(), size).reshape(guess.shape)

        theta = self._integrated(solve)
        if not is_traced(theta) and np.isnan(theta).any():
            raise ValueError(
                f"No root of E psi(x, theta) = 0 was found from the guess {guess}. Try a closer "
                "guess, and see that psi is differentiable in theta (for a quantile, use `icdf`)."
            )
        return theta

    def elevate(self, degree: int) -> Bernstein:
        """The same density, written with `degree` + 1 weights."""
        if valid_degree(degree) < self.degree:
            raise ValueError(
                f"Degree {self.degree} cannot be elevated to the lower degree {degree}. Ask for "
                f"{self.degree} or more, or fit again."
            )
        weights = elevated(self.weights, int(degree)).astype(self.weights.dtype)
        return unchecked(weights, *self.support)

    def to_scipy(self) -> Any:
        """This distribution as a frozen `scipy.stats` one, which works in float64."""
        from .frozen import frozen  # scipy.stats is slow to import

        self._require_concrete("to_scipy")
        if self.batch_shape:
            raise ValueError(
                f"`to_scipy` takes one distribution, not a batch of shape {self.batch_shape}. "
                "Pick one, as in `fits[0].dist`."
            )
        return frozen(np.asarray(self.weights, float), *map(float, self.support))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the exact weights and support to a JSON file, which `bernjax.load` reads."""
        self._require_concrete("save")
        storage.write(path, self.weights, self.support)

    def _require_concrete(self, method: str) -> None:
        if is_traced(self):
            raise TypeError(
                f"`{method}` needs concrete weights. Call it outside jit, vmap or grad."
            )

    def _dtype(self, *arguments: Any) -> np.dtype:
        return precision(self.weights, *self.support, *arguments)

    def _argument(self, x: Any, name: str) -> tuple[np.dtype, Any]:
        array = jnp.asarray(x) if is_traced(x) else real_array(x, name)
        try:
            np.broadcast_shapes(array.shape, self.batch_shape)
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}, which does not broadcast against a batch of "
                f"shape {self.batch_shape}. For every point under every distribution, pass "
                f"{name}[:{', None' * len(self.batch_shape)}]."
            ) from None
        return self._dtype(x if isinstance(x, int | float) else array), array

    def _at(self, formula: Callable, x: Any) -> Array:
        dtype, x = self._argument(x, "x")
        return apply(formula, dtype, self.weights, measured(*self.support), place(x, *self.support))

    def _summary(self, formula: Callable) -> Array:
        return apply(formula, self._dtype(), self.weights, measured(*self.support))

    def _integrated(self, reduce: Callable[[Array, Array], Array]) -> Array:
        """`reduce(points, masses)` of each distribution's quadrature rule."""

        def one(weights: Array, support: pointwise.Support) -> Array:
            return reduce(*_quadrature(weights, self.degree, support))

        weights, support = cast((self.weights, measured(*self.support)), self._dtype())
        for _ in self.batch_shape:
            one = jax.vmap(one)
        support = jax.tree.map(lambda end: jnp.broadcast_to(end, self.batch_shape), support)
        return one(jnp.broadcast_to(weights, (*self.batch_shape, self.degree + 1)), support)

    def _fill(self, weights: Any, low: Any, high: Any) -> None:
        object.__setattr__(self, "weights", weights)
        object.__setattr__(self, "support", (low, high))

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A Bernstein is immutable. Make a new one with the {name} you want.")

    def __reduce__(self) -> tuple:
        return unchecked, (self.weights, *self.support)

    def __repr__(self) -> str:
        if not isinstance(self.weights, np.ndarray | Array) or is_traced(self):
            return f"Bernstein(weights={self.weights}, support={self.support})"
        if self.batch_shape:
            return f"Bernstein(degree={self.degree}, batch_shape={self.batch_shape})"
        low, high = self.support
        return f"Bernstein(degree={self.degree}, support=({low:.10g}, {high:.10g}))"

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        keys = map(jax.tree_util.GetAttrKey, ("weights", "support"))
        return list(zip(keys, (self.weights, self.support), strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> Bernstein:
        return unchecked(children[0], *children[1])


def unchecked(weights: Any, low: Any, high: Any) -> Bernstein:
    """A `Bernstein` from parts known to be valid, or from whatever JAX puts in their place."""
    dist = object.__new__(Bernstein)
    dist._fill(weights, low, high)
    return dist


def load(path: str | os.PathLike[str]) -> Bernstein:
    """Read a distribution that `Bernstein.save` wrote.

    >>> bj.Bernstein([0.25, 0.75], support=(0, 7)).save(folder / "model.json")
    >>> bj.load(folder / "model.json")
    Bernstein(degree=1, support=(0, 7))
    """
    return storage.read(path, Bernstein)


_quadrature = jax.jit(summaries.quadrature)


def _per_component(values: Any, name: str) -> Any:
    if is_traced(values):
        values = jnp.asarray(values)
        values = values.astype(precision(values))
    else:
        values = real_array(values, name)
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(
            f"{name} must have shape (..., degree + 1), with one entry or more, not {values.shape}."
        )
    valid_degree(values.shape[-1] - 1)
    return values


def _on_simplex(weights: np.ndarray) -> np.ndarray:
    flat, totals = weights.ravel(), weights.sum(axis=-1, dtype=float).ravel()
    remedy = "Use `Bernstein.from_logits` for unconstrained numbers."
    refuse(~(flat >= 0), flat, "weights are negative or NaN", remedy)
    off = ~(abs(totals - 1) <= SUM_TOLERANCE)
    refuse(off, totals, "sums of weights are not 1", f"Divide the weights by their sum. {remedy}")
    weights = weights.copy()
    weights.flags.writeable = False
    return weights


def _ends(support: Sequence[Any]) -> tuple[Any, Any]:
    def convert(end: Any) -> Any:
        if is_traced(end):
            return jnp.asarray(end, precision(jnp.asarray(end)))
        array = real_array(end, "support").astype(float)
        return array if array.ndim else float(array)

    low, high = map(convert, pair(support))
    if not is_traced(low, high):
        ordered_support(low, high)
    return low, high

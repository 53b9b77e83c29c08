"""`Univariate`: the public methods of every distribution of one variable.

Each method checks its argument, and hands it to the distribution's `Formulas` through `computed`.

A distribution may be a batch. Its parameters only broadcast against each other, but JAX slices and
stacks each leaf by its first axis. So every leaf gets the whole batch shape when it is flattened.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    cast,
    in_jax,
    is_placed,
    is_traced,
    namespace,
    record,
)
from bernjax._core.checks import (
    broadcasts,
    draws_shape,
    number_or_array,
    probabilities,
    real_in_place,
    refuse,
    require,
    whole_number,
)
from bernjax._core.compiling import lenient
from bernjax._solve.roots import system_root

from .dispatch import Method, computed, uniform_draws
from .formulas import Formulas, OpenRule, Position, Rule, gauss_nodes
from .rescaled import RescaledFormulas

Index = tuple[AnyArray, ...]
Leaf = TypeVar("Leaf", bound=Scalar)

# A summary holds a thousand nodes for each result, so the host works on this many at a time.
_SUMMARIES_AT_ONCE = 2048


def batch_index(shape: tuple[int, ...], index: Any) -> Index:
    """For each axis of a batch, the positions along it that `index` selects."""
    if not shape:
        raise IndexError("This is one distribution, not a batch, so it cannot be indexed.")
    xp = namespace(index) if is_traced(index) else np
    return tuple(
        xp.asarray(np.broadcast_to(grid, shape))[index] for grid in np.indices(shape, sparse=True)
    )


def spread(leaf: Scalar, shape: tuple[int, ...], dtype: np.dtype) -> Scalar:
    """`leaf` with this whole shape. A Python number takes `dtype`, unless that would round it."""
    if np.shape(leaf) == shape:
        return leaf
    with np.errstate(over="ignore"):
        if isinstance(leaf, int | float) and float(np.asarray(leaf, dtype)) == leaf:
            leaf = np.asarray(leaf, dtype)
    return namespace(leaf).broadcast_to(leaf, shape)


def taken(leaf: Leaf, shape: tuple[int, ...], index: Index, trailing: int = 0) -> Leaf:
    """A parameter of a batch of this shape, at `index`. Its `trailing` axes are its own."""
    if np.ndim(leaf) == trailing and (not trailing or not np.ndim(index[0])):
        return leaf
    xp, own = namespace(leaf, index), np.shape(leaf)[np.ndim(leaf) - trailing :]
    part = xp.broadcast_to(leaf, (*shape, *own))[index]
    return float(part) if isinstance(part, np.generic) else part  # pyright: ignore


@runtime_checkable
class _Intervals(Protocol):
    """`Censored`, which is defined in a higher layer."""

    lower: AnyArray
    upper: AnyArray

    @classmethod
    def from_events(cls, durations: Any, observed: Any) -> Self: ...


@runtime_checkable
class _Histogram(Protocol):
    """`Grouped`, likewise."""

    edges: AnyArray
    counts: AnyArray


class Univariate(ABC):
    """A batch of distributions of one variable. The batch broadcasts against a method's argument.

    This class checks arguments and chooses the precision. The mathematics is in `_formulas`.
    """

    __slots__ = ()

    @property
    @abstractmethod
    def batch_shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def _formulas(self) -> Formulas: ...

    @abstractmethod
    def _dtype(self, *arguments: Any) -> np.dtype:
        """The dtype of a result, given the method's arguments."""

    @abstractmethod
    def _take(self, index: Index) -> Self:
        """The distributions at `index`, which has an array of positions for each batch axis."""

    def log_prob(self, x: Any) -> Array:
        """The logarithm of the density at `x`; -inf outside the support.

        Of `Censored` data it is the log-likelihood of each row: the log-density of an exact value,
        and the `log_mass` of an interval. Of `Grouped` data it is each bin's count times its
        `log_mass`. So in every case the sum is the log-likelihood.
        """
        if isinstance(x, _Intervals):
            exact, interval = self.log_prob(x.lower), self.log_mass(x.lower, x.upper)
            with lenient():
                return jnp.where(x.lower == x.upper, exact, interval)
        if isinstance(x, _Histogram):
            masses = self.log_mass(x.edges[:-1], x.edges[1:])
            with lenient():
                counts = jnp.asarray(x.counts, masses.dtype)
                return counts * jnp.where(counts > 0, masses, 0)
        return self._at("log_prob", x)

    def prob(self, x: Any) -> Array:
        """The density at `x`; 0 outside the support."""
        return self._at("prob", x)

    def cdf(self, x: Any) -> Array:
        """P(X <= x)."""
        return self._at("cdf", x)

    def survival(self, x: Any) -> Array:
        """P(X > x), accurate in the far tail too."""
        return self._at("survival", x)

    def log_cdf(self, x: Any) -> Array:
        """log P(X <= x), which stays finite and differentiable where the cdf underflows."""
        return self._at("log_cdf", x)

    def log_survival(self, x: Any) -> Array:
        """log P(X > x), the log-likelihood of a time that was censored at `x`."""
        return self._at("log_survival", x)

    def log_mass(self, lower: Any, upper: Any) -> Array:
        """log P(lower < X <= upper), accurate for short intervals and in the tails.

        A limit may be infinite. Equal limits give -inf, and traced ones in the wrong order NaN.
        """
        first, lower = self._argument(lower, "lower")
        last, upper = self._argument(upper, "upper")
        with lenient(), np.errstate(invalid="ignore"):
            nodes, length = gauss_nodes(lower, upper, len(self.batch_shape))
        if isinstance(length, np.ndarray):
            remedy = "Give the lower limit first."
            refuse(length.ravel() < 0, length.ravel(), "intervals have a negative length", remedy)
        points = map(self._located, (lower, upper, nodes))
        return self._computed("log_mass", self._dtype(first, last), *points, length)

    def hazard(self, x: Any) -> Array:
        """The density over the survival; 0 wherever the density is."""
        return self._at("hazard", x)

    def crps(self, y: Any) -> Array:
        """The continuous ranked probability score: the integral of (cdf(x) - 1[x >= y])^2 in x.

        It is in the units of `y`, and smaller is better.
        """
        given, y = self._argument(y, "y")
        return self._summary("crps", self._dtype(given), y)

    def to_normal(self, x: Any) -> Array:
        """The standard normal value with the same cdf as `x`; infinite at and beyond the ends."""
        return self._at("to_normal", x)

    def from_normal(self, z: Any) -> Array:
        """The inverse of `to_normal`: the quantile at probability Phi(z), for any z."""
        given, z = self._argument(z, "z")
        return self._computed("from_normal", self._dtype(given), z)

    def icdf(self, q: Any) -> Array:
        """The quantile at probability `q`. A traced `q` outside [0, 1] gives NaN."""
        given, q = self._argument(q, "q")
        return self._computed("icdf", self._dtype(given), probabilities(q, "q"))

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape (*sample_shape, *batch_shape), differentiable in the parameters."""
        shape = (*draws_shape(key, sample_shape), *self.batch_shape)
        return self.icdf(uniform_draws(key, shape, self._dtype()))

    def mean(self) -> Array:
        """E X. Under heavy tails it may be infinite, or NaN if both sides are."""
        return self._summary("mean", self._dtype())

    def variance(self) -> Array:
        """E (X - E X)^2; infinite if that diverges, and NaN if the mean is."""
        return self._summary("variance", self._dtype())

    def stddev(self) -> Array:
        """The square root of the variance."""
        return self._summary("stddev", self._dtype())

    def moment(self, k: int) -> Array:
        """The raw moment E X^k, for a whole number k."""
        return self._summary("moment", self._dtype(), order=whole_number(k, "k"))

    def entropy(self) -> Array:
        """-E log f(X), in nats."""
        return self._summary("entropy", self._dtype())

    def mode(self) -> Array:
        """Where the density is highest; one such point, if there are several."""
        return self._summary("mode", self._dtype())

    @lenient()
    def expect(self, fn: Callable[[Array], object]) -> Array:
        """E fn(X), for a JAX function of one number. The shape is (*batch_shape, *fn's shape).

        It is a rule of 512 points or more, so a jump in `fn` costs accuracy: use `cdf`.
        """
        return self._for_each_rule(partial(_expectation, fn))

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
                return _expectation(lambda x: fn(x, theta), rule)

            size = partial(average, lambda x, theta: abs(terms(x, theta)))
            return system_root(partial(average, terms), guess.ravel(), size).reshape(guess.shape)

        theta = self._for_each_rule(solve)
        if not is_traced(theta) and np.isnan(theta).any():
            raise ValueError(
                f"No root of E psi(x, theta) = 0 was found from the guess {guess}. Try a closer "
                "guess, and see that psi is differentiable in theta (for a quantile, use `icdf`)."
            )
        return theta

    @lenient()
    def rescale(self, loc: Any, scale: Any) -> Self:
        """The distribution of loc + scale X. Both broadcast against the batch.

        The scale must be positive; a traced one that is not gives NaN. A `Discrete` can only be
        shifted, and by a whole number.

        >>> print(bj.Bernstein([0.25, 0.75]).rescale(10, 2).support)
        (10.0, 12.0)
        """
        loc, scale = number_or_array(loc, "loc"), number_or_array(scale, "scale")
        try:
            np.broadcast_shapes(self.batch_shape, np.shape(loc), np.shape(scale))
        except ValueError:
            raise ValueError(
                f"loc and scale, of shapes {np.shape(loc)} and {np.shape(scale)}, do not broadcast "
                f"against a batch of shape {self.batch_shape}. Give one each for every member."
            ) from None
        words = (
            "rescale needs a finite loc, and a finite scale above 0. A mirror image is not offered."
        )
        loc = unless_refused(abs(loc) < np.inf, loc, words)
        return self._rescaled(loc, unless_refused((scale > 0) & (scale < np.inf), scale, words))

    def to_scipy(self) -> Any:
        """This distribution as a frozen `scipy.stats` one, which works in float64."""
        from .frozen import frozen  # scipy.stats is slow to import

        self._require_concrete("to_scipy")
        if self.batch_shape:
            raise ValueError(
                f"`to_scipy` takes one distribution, not a batch of shape {self.batch_shape}. "
                "Pick one, as in `dist[0]`."
            )
        return frozen(cast(self._formulas, float, np))

    def __getitem__(self, index: Any) -> Self:
        """Part of a batch, indexed as an array of shape `batch_shape` would be."""
        return self._take(batch_index(self.batch_shape, index))

    def __iter__(self) -> Iterator[Self]:
        if not self.batch_shape:
            raise TypeError("This is one distribution, not a batch, so it cannot be iterated over.")
        return (self[k] for k in range(self.batch_shape[0]))

    def _require_concrete(self, method: str) -> None:
        if is_traced(self):
            raise TypeError(
                f"`{method}` needs concrete weights. Call it outside jit, vmap or grad."
            )

    def _rescaled(self, loc: Scalar, scale: Scalar) -> Any:
        return Rescaled(self, loc, scale)

    def _part(self, index: Index) -> Self:
        """`_take`, for an index into a larger batch, against which this one broadcasts."""
        if not (shape := self.batch_shape):
            return self
        pairs = zip(index[-len(shape) :], shape, strict=True)
        return self._take(tuple(k * (length > 1) for k, length in pairs))

    def _argument(self, x: Any, name: str) -> tuple[Scalar, AnyArray]:
        """What has a say in the dtype, where a Python number has none; and `x` as an array."""
        array = real_in_place(x, name)
        broadcasts(array, name, self.batch_shape)
        return x if isinstance(x, int | float) else array, array

    def _located(self, x: AnyArray) -> Position:
        """`_formulas.locate(x)`, before anything is rounded to the dtype of the result."""
        return x

    def _at(self, name: str, x: Any) -> Array:
        given, x = self._argument(x, "x")
        return self._computed(name, self._dtype(given), self._located(x))

    def _computed(self, name: str, dtype: np.dtype, *points: Position, **options: float) -> Array:
        """The formula of this name at the points."""
        return computed(Method(name, tuple(options.items())), dtype, self._formulas, *points)

    def _summary(self, name: str, dtype: np.dtype, *points: AnyArray, **options: int) -> Array:
        """The same for a formula that integrates, in pieces if the host has very many to do."""
        shape = np.broadcast_shapes(self.batch_shape, *map(np.shape, points))
        size, arrays = math.prod(shape), (self._formulas, points)
        if size <= _SUMMARIES_AT_ONCE or is_traced(arrays) or is_placed(arrays):
            return self._computed(name, dtype, *points, **options)
        pieces = []
        for rows in np.array_split(np.arange(size), -(-size // _SUMMARIES_AT_ONCE)):
            index = np.unravel_index(rows, shape)
            own = (np.broadcast_to(k, shape)[index] for k in batch_index(self.batch_shape, ...))
            part = self._take(tuple(own)) if self.batch_shape else self
            there = (np.broadcast_to(point, shape)[index] for point in points)
            pieces.append(part._computed(name, dtype, *there, **options))
        return jax.device_put(np.concatenate(pieces).reshape(shape))

    def _for_each_rule(self, reduce: Callable[[Rule | OpenRule], AnyArray]) -> Array:
        """`reduce` of the quadrature rule of each distribution in the batch."""
        formulas, dtype = self._formulas, self._dtype()
        on_host = not (is_traced(formulas) or is_placed(formulas))
        with np.errstate(all="ignore"):
            rule = (cast(formulas, float, np) if on_host else cast(formulas, dtype)).rule()
            rule = cast(rule, dtype)
        shape = rule.masses.shape
        rule = jax.tree.map(lambda a: jnp.broadcast_to(a, shape) if a.ndim > 1 else a, rule)
        axes = jax.tree.map(lambda a: 1 if a.ndim > 1 else None, rule)
        for _ in self.batch_shape:
            reduce = jax.vmap(reduce, (axes,))
        return jnp.asarray(reduce(rule), dtype)


@record
class Rescaled(Univariate):
    """The distribution of loc + scale X, where X has the distribution `dist`. A pytree."""

    dist: Univariate
    loc: Scalar
    scale: Scalar

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._formulas.batch_shape

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        return self._formulas.support

    def __repr__(self) -> str:
        return f"{self.dist!r}.rescale({self.loc}, {self.scale})"

    @property
    def _formulas(self) -> Formulas:
        return RescaledFormulas(self.dist._formulas, self.loc, self.scale)

    def _dtype(self, *arguments: Scalar) -> np.dtype:
        return self.dist._dtype(*arguments, *filter(in_jax, (self.loc, self.scale)))

    def _take(self, index: Index) -> Rescaled:
        loc, scale = (taken(a, self.batch_shape, index) for a in (self.loc, self.scale))
        return Rescaled(self.dist._part(index), loc, scale)


def unless_refused(is_valid: Flag, parameter: Scalar, words: str) -> Scalar:
    """Concrete flags that are not all set raise. Traced ones make the parameter NaN."""
    xp = namespace(is_valid)
    require(xp.all(is_valid), lambda: words)
    return parameter if xp is np else xp.where(is_valid, parameter, np.nan)


def _expectation(fn: Callable, rule: Rule | OpenRule) -> AnyArray:
    return rule.average(jax.vmap(lambda x: jnp.asarray(fn(x)))(rule.points))

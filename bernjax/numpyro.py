"""The distributions, the transform of a `Bernstein` and a prior for a series, for NumPyro."""

import math
import operator
import sys
import traceback
from collections.abc import Sequence
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import bernjax

from ._core.arrays import AnyArray, Scalar, is_traced, namespace
from ._core.checks import check_ordered, real_array, whole_number
from ._distribution.bernstein import NOT_GIVEN, warped_ends
from ._distribution.copula import from_mixture
from ._distribution.copula_formulas import Mixture
from ._distribution.foreign import as_warp
from ._distribution.univariate import Univariate
from ._solve import penalty

try:
    import numpyro
    from numpyro.distributions import (
        Distribution,
        MixtureGeneral,
        Normal,
        biject_to,
        constraints,
        transforms,
    )
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError(
        "bernjax.numpyro needs NumPyro, which could not be imported. Run `pip install numpyro`, or "
        "install bernjax with its `numpyro` extra."
    ) from error

__all__ = ["Bernstein", "Copula", "Discrete", "Inflated", "Transform", "smooth_series"]

_LOW, _HIGH = NOT_GIVEN


_BATCH_AXES = 6  # of length 1 in a `_Leaf`, which then broadcasts against a batch with so many axes


class _Leaf(NamedTuple):
    """Weights, followed by axes of length 1, so that they broadcast against any batch's shape."""

    array: AnyArray

    @classmethod
    def of(cls, weights: AnyArray) -> "_Leaf":
        return cls(weights.reshape(weights.shape + (1,) * _BATCH_AXES))

    def whole(self) -> AnyArray:
        return self.array.reshape(self.array.shape[:-_BATCH_AXES])


class _Univariate(Distribution):
    """The methods of one of our distributions, which `_plain` builds."""

    def _plain(self) -> Univariate:
        raise NotImplementedError

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._plain().sample(key, sample_shape)

    @validate_sample
    def log_prob(self, value: Any, intermediates: object = None) -> Array:
        return self._plain().log_prob(value)

    def cdf(self, value: Any) -> Array:
        return self._plain().cdf(value)

    def survival(self, value: Any) -> Array:
        """P(X > value)."""
        return self._plain().survival(value)

    def log_cdf(self, value: Any) -> Array:
        """log P(X <= value), accurate in the far tail too."""
        return self._plain().log_cdf(value)

    def log_survival(self, value: Any) -> Array:
        """log P(X > value): give it to `numpyro.factor` for a censored time."""
        return self._plain().log_survival(value)

    def log_mass(self, lower: Any, upper: Any) -> Array:
        """log P(lower < X <= upper)."""
        return self._plain().log_mass(lower, upper)

    def hazard(self, value: Any) -> Array:
        """The density over the survival."""
        return self._plain().hazard(value)

    def crps(self, value: Any) -> Array:
        """The continuous ranked probability score."""
        return self._plain().crps(value)

    def to_normal(self, value: Any) -> Array:
        """The standard normal value with the same cdf."""
        return self._plain().to_normal(value)

    def from_normal(self, z: Any) -> Array:
        """The quantile at probability Phi(z)."""
        return self._plain().from_normal(z)

    def icdf(self, q: Any) -> Array:
        return self._plain().icdf(q)

    @property
    def mean(self) -> Array:
        return self._plain().mean()

    @property
    def variance(self) -> Array:
        return self._plain().variance()

    @property
    def mode(self) -> Array:
        """Where `log_prob` is highest."""
        return self._plain().mode()

    def entropy(self) -> Array:
        return self._plain().entropy()


class Bernstein(_Univariate):
    """`bernjax.Bernstein` as a NumPyro distribution: a likelihood or a prior on [low, high].

    Draws are reparameterised. As elsewhere in NumPyro, `mean`, `variance` and `mode` are
    properties.

    Args:
        weights: Shape (..., m + 1), on the simplex. Leading axes broadcast against the ends. Or
            a `bernjax.Bernstein`, such as a fit's or a head's, which brings its ends and warp.
        low: The lower end of the support. With a warp it is by default the warp's own.
        high: The upper end.
        warp: A `bernjax.Warp`, or a distribution with `cdf`, `log_prob` and `icdf`.
        validate_args: Whether NumPyro checks the parameters, and the values given to `log_prob`.

    >>> import numpyro
    >>> from bernjax.numpyro import Bernstein
    >>> def model(y=None):
    ...     weights = numpyro.sample("weights", numpyro.distributions.Dirichlet(np.ones(4)))
    ...     with numpyro.plate("data", 20):
    ...         return numpyro.sample("y", Bernstein(weights, low=0.0, high=7.0), obs=y)
    >>> numpyro.handlers.seed(model, 0)().shape
    (20,)
    >>> print(f"{Bernstein([0.25, 0.75]).mean:.4f}")
    0.5833
    """

    arg_constraints = {  # noqa: RUF012
        "weights": constraints.simplex,
        "low": constraints.dependent(is_discrete=False, event_dim=0),
        "high": constraints.dependent(is_discrete=False, event_dim=0),
    }
    reparametrized_params = ["weights", "low", "high"]  # noqa: RUF012
    pytree_data_fields = ("weights", "low", "high", "_warp")
    pytree_aux_fields = ("_open",)

    def __init__(
        self,
        weights: Any,
        low: Any = _LOW,
        high: Any = _HIGH,
        *,
        warp: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        if isinstance(weights, bernjax.Bernstein):
            if low is not _LOW or high is not _HIGH or warp is not None:
                raise TypeError(
                    "A `bernjax.Bernstein` brings its own ends and warp. Pass it alone, or pass "
                    "its `weights` with the ends and the warp that you want."
                )
            weights, (low, high), warp = weights.weights, weights.support, weights._warp
        self._warp, self._open = None if warp is None else as_warp(warp), (False, False)
        if self._warp is not None:
            given = None if low is _LOW else low, None if high is _HIGH else high
            low, high = ends = warped_ends(given, self._warp)
            self._open = tuple(
                own is None if is_traced(end) else bool(np.isinf(end).any())
                for own, end in zip(given, ends, strict=True)
            )
        self.weights = _parameter(weights, "weights")
        self.low, self.high = _parameter(low, "low"), _parameter(high, "high")
        self.infer_shapes(*map(np.shape, (self.weights, self.low, self.high)))
        super().__init__(self._plain().batch_shape, validate_args=validate_args)

    @classmethod
    def infer_shapes(
        cls, weights: tuple[int, ...], low: tuple[int, ...] = (), high: tuple[int, ...] = ()
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The batch shape and the event shape, from the shapes of the parameters."""
        if not weights:
            raise ValueError("weights must have shape (..., degree + 1), but is a single number.")
        return np.broadcast_shapes(weights[:-1], low, high), ()

    @property
    def weights(self) -> AnyArray:
        held = vars(self)["weights"]
        return held.whole() if isinstance(held, _Leaf) else held

    @weights.setter
    def weights(self, value: object) -> None:
        vars(self)["weights"] = value

    def tree_flatten(self) -> tuple[tuple, tuple]:
        """`scan` and the censored wrappers take every leaf to have the batch's axes, and no more.

        So the weights become a `_Leaf`, and all leaves get as many axes as the batch has.
        """
        fields, aux = super().tree_flatten()
        held = vars(self)["weights"]
        if not isinstance(held, np.ndarray | Array):  # it has been flattened before, or holds axes
            return fields, aux
        others = jax.tree.leaves([field for field in fields if field is not held])
        rank = max(held.ndim - 1, *map(np.ndim, others))

        def promoted(leaf: Scalar, rank: int = rank) -> Scalar:
            shape = (1,) * (rank - np.ndim(leaf)) + np.shape(leaf)
            return namespace(leaf).reshape(leaf, shape) if rank else leaf

        weights = _Leaf.of(promoted(held, rank + 1))  # pyright: ignore
        return tuple(weights if own is held else jax.tree.map(promoted, own) for own in fields), aux

    def validate_args(self, strict: bool = True) -> None:
        """NumPyro's checks, and that low < high, which it leaves out."""
        super().validate_args(strict)
        if self._warp is None and not is_traced(self.low, self.high):
            check_ordered(np.asarray(self.low), np.asarray(self.high))

    @constraints.dependent_property(is_discrete=False, event_dim=0)  # pyright: ignore
    def support(self) -> constraints.Constraint:  # pyright: ignore
        ends = [end for end, no in zip((self.low, self.high), self._open, strict=True) if not no]
        if not ends:
            return constraints.real
        if any(np.size(end) > 1 for end in ends) or _is_asked_by_a_general_mixture():
            return _BOUNDED[self._open](*ends)
        return _SHARED[self._open](*(e.reshape(()) if np.ndim(e) else e for e in ends))  # pyright: ignore

    def _plain(self) -> bernjax.Bernstein:
        plain = object.__new__(_Unvalidated)
        parts = {"weights": self.weights, "support": (self.low, self.high), "_warp": self._warp}
        plain.__setstate__(parts)
        return plain


class _WithSteps(_Univariate):
    """What `Discrete` and `Inflated` share."""

    has_rsample = False  # pyright: ignore
    _is_whole = True  # whether every value is a whole number

    def _ends(self) -> tuple[Scalar, Scalar]:
        raise NotImplementedError

    def _shared_ends(self) -> tuple[float, float] | None:
        """If they are concrete, and the same for the whole batch."""
        if is_traced(ends := self._ends()) or any(np.min(e) != np.max(e) for e in ends):
            return None
        return float(np.min(ends[0])), float(np.max(ends[1]))

    @property
    def has_enumerate_support(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        ends = self._shared_ends()
        return self._is_whole and ends is not None and ends[1] - ends[0] < np.inf

    @property
    def support(self) -> constraints.Constraint:  # pyright: ignore
        ends = self._shared_ends() or self._ends()
        if self._is_whole and self._shared_ends() == (0, np.inf):
            return constraints.nonnegative_integer
        if any(np.ndim(end) for end in ends) or _is_asked_by_a_general_mixture():
            return (constraints.integer_interval if self._is_whole else constraints.interval)(*ends)
        return (_SHARED_INTEGERS if self._is_whole else _SHARED[False, False])(*ends)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        draws = super().sample(key, sample_shape)
        return draws.astype(int) if self._is_whole else draws

    def enumerate_support(self, expand: bool = True) -> Array:
        if not (self.has_enumerate_support and (ends := self._shared_ends())):
            raise NotImplementedError(
                "Only whole numbers between two concrete ends, shared by the batch, can be listed."
            )
        values = jnp.arange(int(ends[0]), int(ends[1]) + 1).reshape(
            -1, *[1] * len(self.batch_shape)
        )
        return jnp.broadcast_to(values, (len(values), *self.batch_shape)) if expand else values


class Discrete(_WithSteps):
    """`bernjax.Discrete` as a NumPyro distribution, whose draws are integers.

    Args:
        dist: A `Bernstein` of either module, which is to be rounded; or a `bernjax.Discrete`, such
            as a head's.
        validate_args: Whether NumPyro checks the values given to `log_prob`.

    >>> from bernjax.numpyro import Discrete
    >>> die = Discrete(bj.Bernstein([1.0], support=(0.5, 6.5)))
    >>> print(die.enumerate_support(), f"{die.mean:.1f}")
    [1 2 3 4 5 6] 3.5
    """

    pytree_data_fields = ("dist",)

    def __init__(self, dist: Any, *, validate_args: bool | None = None) -> None:
        self.dist = _adapted(dist.dist if isinstance(dist, bernjax.Discrete) else dist)
        super().__init__(self.dist.batch_shape, validate_args=validate_args)

    def _ends(self) -> tuple[Scalar, Scalar]:
        return self._plain().support

    def _plain(self) -> bernjax.Discrete:
        return bernjax.Discrete(self.dist._plain())


class Inflated(_WithSteps):
    """`bernjax.Inflated` as a NumPyro distribution: a likelihood for data with point masses.

    Args:
        dist: A `Bernstein` or a `Discrete` of either module, which gets what the masses leave. Or
            a `bernjax.Inflated`, such as a fit's or a head's, which brings its values and masses.
        values: Shape (..., k), or one number.
        masses: Likewise. They sum to at most 1 along the last axis.
        validate_args: Whether NumPyro checks the values given to `log_prob`.

    >>> import numpyro
    >>> from bernjax.numpyro import Inflated
    >>> def model(y=None):
    ...     share = numpyro.sample("share", numpyro.distributions.Beta(1, 1))
    ...     costs = Inflated(bj.Bernstein([0.5, 0.3, 0.2], (0, 100)), 0, share)
    ...     with numpyro.plate("data", 20):
    ...         return numpyro.sample("y", costs, obs=y)
    >>> numpyro.handlers.seed(model, 0)().shape
    (20,)
    """

    pytree_data_fields = ("dist", "_values", "_masses")
    pytree_aux_fields = ("_is_whole",)

    def __init__(
        self,
        dist: Any,
        values: Any = None,
        masses: Any = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if values is None and masses is None:
            if isinstance(dist, bernjax.Inflated):
                dist, values, masses = dist.dist, dist.values, dist.masses
            elif isinstance(dist, bernjax.Discrete):  # a fit of counts may need no masses
                values = masses = ()
        if values is None or masses is None:
            raise TypeError("Inflated takes `values` and `masses`, or else a `bernjax.Inflated`.")
        self.dist = _adapted(dist)
        plain = bernjax.Inflated(self.dist._plain(), values, masses)
        self._values, self._masses = _Leaf.of(plain.values), _Leaf.of(plain.masses)
        are_whole = is_traced(plain.values) or np.all(plain.values == np.round(plain.values))
        self._is_whole = bool(getattr(self.dist, "_is_whole", False) and are_whole)
        super().__init__(plain.batch_shape, validate_args=validate_args)

    @property
    def values(self) -> AnyArray:
        """Those that have a mass, along the last axis."""
        return self._values.whole()

    @property
    def masses(self) -> AnyArray:
        """The probability that each value has beyond any from `dist`."""
        return self._masses.whole()

    def _ends(self) -> tuple[Scalar, Scalar]:
        """They do not depend on the masses."""
        (low, high), values = self.dist._plain().support, self.values
        xp, is_listed = namespace(low, high, values), abs(values) < np.inf
        low = xp.minimum(low, values.min(axis=-1, where=is_listed, initial=np.inf))
        return low, xp.maximum(high, values.max(axis=-1, where=is_listed, initial=-np.inf))

    def _plain(self) -> bernjax.Inflated:
        return bernjax.Inflated._of(dist=self.dist._plain(), values=self.values, masses=self.masses)


class Transform(transforms.Transform):
    """The rising map that takes a standard normal variable to one with the distribution `dist`.

    It is `dist.from_normal`, and its inverse is `dist.to_normal`. With both ends open it maps the
    real line to itself, so several can be composed into a flow. Equal weights on a standard normal
    warp give the identity. The inverse is explicit, and the map itself solves an equation.

    Args:
        dist: A `bernjax.Bernstein`, or a `Bernstein` of this module. A batch acts elementwise.

    >>> from numpyro.distributions import Normal, TransformedDistribution
    >>> from bernjax.numpyro import Transform
    >>> flow = TransformedDistribution(Normal(), Transform(bj.Bernstein([0.25, 0.75])))
    >>> print(f"{np.exp(flow.log_prob(0.75)):.3f}")
    1.250
    """

    sign = 1  # pyright: ignore

    def __init__(self, dist: bernjax.Bernstein | Bernstein) -> None:
        if not isinstance(dist, bernjax.Bernstein | Bernstein):
            raise TypeError(
                f"Transform takes a Bernstein distribution, not {type(dist).__name__}. Make one "
                "with `bernjax.Bernstein.from_logits` or a `bernjax.Head`."
            )
        self.dist = dist if isinstance(dist, Bernstein) else Bernstein(dist)

    @property
    def codomain(self) -> constraints.Constraint:
        return self.dist.support

    def __call__(self, x: Any) -> Array:
        return self.dist.from_normal(x)

    def _inverse(self, y: Any) -> Array:
        return self.dist.to_normal(y)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: object = None) -> Array:
        return -(jnp.square(x) + math.log(2 * math.pi)) / 2 - self.dist._plain().log_prob(y)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return np.broadcast_shapes(shape, self.dist._plain().batch_shape)

    inverse_shape = forward_shape

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.dist,), (("dist",), {})

    def eq(self, other: object, static: bool = False) -> Any:
        """Whether both have the same parameters. If `static`, traced ones must be the same."""
        if not isinstance(other, Transform):
            return False
        parts = ((own.weights, own.low, own.high, own._warp) for own in (self.dist, other.dist))
        (own, layout), (others, their_layout) = map(jax.tree.flatten, parts)
        if layout != their_layout:
            return False
        if static and is_traced(own, others):
            return all(map(operator.is_, own, others))
        return reduce(operator.and_, map(namespace(own, others).array_equal, own, others))


class Copula(Distribution):
    """`bernjax.Copula` as a NumPyro distribution on the unit square. Draws are reparameterised.

    Args:
        weights: A `bernjax.Copula`, or its matrix of weights. Inside a model, make one with
            `bernjax.Copula.from_logits`.
        validate_args: Whether NumPyro checks the values given to `log_prob`.

    >>> from bernjax.numpyro import Copula
    >>> copula = Copula(bj.Copula.from_logits(np.eye(3)))
    >>> copula.sample(jax.random.key(0), (5,)).shape
    (5, 2)
    """

    support = constraints.independent(constraints.unit_interval, 1)  # pyright: ignore
    pytree_data_fields = ("_entries", "_parts")
    has_rsample = True  # pyright: ignore

    def __init__(self, weights: Any, *, validate_args: bool | None = None) -> None:
        copula = weights if isinstance(weights, bernjax.Copula) else bernjax.Copula(weights)
        self._entries, self._parts = _Leaf.of(copula.weights), copula.parts
        super().__init__(copula.batch_shape, (2,), validate_args=validate_args)

    @property
    def weights(self) -> AnyArray:
        return self._entries.whole()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._plain().sample(key, sample_shape)

    @validate_sample
    def log_prob(self, value: Any, intermediates: object = None) -> Array:
        return self._plain().log_prob(value)

    def cdf(self, value: Any) -> Array:
        return self._plain().cdf(value)

    @property
    def mean(self) -> Array:
        return jnp.full(self.shape(), 1 / 2)

    @property
    def variance(self) -> Array:
        return jnp.full(self.shape(), 1 / 12)

    def _plain(self) -> bernjax.Copula:
        return from_mixture(Mixture(self.weights, self._parts))


_LEVEL_SD, _GROWTH_SD = 1.5, 0.7  # a sampler visits all that the prior allows, so it is not vague
# Each coefficient is sampled in units of the error that so many rows would leave it. Those that the
# data decide are then centred and the others non-centred, so neither kind makes a funnel.
_ROWS = 30


def smooth_series(name: str, shape: int | Sequence[int]) -> Array:
    """Sample the coefficients of a `bernjax.series`, together with their smoothness.

    Coefficient k is normal, with a log-precision of level + growth * ((k / 3)^0.3 - 1) / 0.3, as
    for the `smooth` of `fit_model`. The level is normal(2.5, 1.5) and the growth normal(2.5, 0.7).
    That suits logits and logarithms. Multiply a series in other units by a scale of its own.

    Args:
        name: The site that records the coefficients. Those that are sampled add "_level", "_growth"
            and "_scaled" to it.
        shape: The number of terms, or (..., terms). Leading axes share one smoothness, so (groups,
            terms) pools groups. Within a `plate`, each member has its own.

    >>> import numpyro
    >>> from bernjax.numpyro import Bernstein, smooth_series
    >>> def model(y=None):
    ...     dist = bj.Bernstein.from_series(smooth_series("shape", 12), (0, 10))
    ...     with numpyro.plate("data", 20):
    ...         return numpyro.sample("y", Bernstein(dist), obs=y)
    >>> numpyro.handlers.seed(model, 0)().shape
    (20,)
    """
    lengths = shape if isinstance(shape, Sequence) else (shape,)
    lengths = [whole_number(own, "Each length in shape", 1) for own in lengths or (0,)]
    level, growth = (
        jnp.asarray(numpyro.sample(f"{name}_{part}", Normal(mean, sd)))
        for part, mean, sd in zip(
            ("level", "growth"), penalty.PRIOR_MEAN, (_LEVEL_SD, _GROWTH_SD), strict=True
        )
    )
    frequencies = np.arange(1, lengths[-1] + 1, dtype=level.dtype)
    smoothing = jnp.stack(jnp.broadcast_arrays(level, growth), axis=-1)
    precisions = penalty.precisions(frequencies, smoothing)
    precisions = precisions.reshape(*smoothing.shape[:-1], *[1] * (len(lengths) - 1), -1)
    spreads = jnp.broadcast_to(jnp.sqrt(1 + _ROWS / precisions), (*smoothing.shape[:-1], *lengths))
    scaled = numpyro.sample(f"{name}_scaled", Normal(0, spreads).to_event(len(lengths)))
    return jnp.asarray(numpyro.deterministic(name, scaled / jnp.sqrt(precisions + _ROWS)))


class _Unvalidated(bernjax.Bernstein):
    """Whether the parameters are checked is for `validate_args` to say."""

    __slots__ = ()

    def _require_intact(self) -> None:
        pass


def _adapted(dist: Any) -> Any:
    """As a distribution of this module."""
    if isinstance(dist, _Univariate):
        return dist
    for ours in Bernstein, Discrete, Inflated:
        if isinstance(dist, getattr(bernjax, ours.__name__)):
            return ours(dist)
    return Bernstein([1.0], warp=dist)


def _is_asked_by_a_general_mixture() -> bool:
    """`MixtureGeneral` wants a support of the very type that its other components have.

    `MixtureSameFamily` wants a `_shared` one, and no object is of both types.
    """
    callers = islice(traceback.walk_stack(sys._getframe()), 8)
    return any(frame.f_code is MixtureGeneral.__init__.__code__ for frame, _ in callers)


def _shared(kind: Any) -> Any:
    """The same constraint, marked as common to the whole batch, which a mixture asks for."""
    shared = type(
        kind.__name__, (kind, constraints.ParameterFreeConstraint), {"__module__": __name__}
    )
    biject_to.register(shared, lambda c: biject_to(kind(*jax.tree.leaves(c))))
    globals()[kind.__name__] = shared  # where `pickle` looks for it
    return shared


# By which ends are open.
_BOUNDED: dict[tuple, Any] = {
    (False, False): constraints.interval,
    (False, True): constraints.greater_than_eq,
    (True, False): constraints.less_than_eq,
}
_SHARED = {ends: _shared(kind) for ends, kind in _BOUNDED.items()}
_SHARED_INTEGERS = _shared(constraints.integer_interval)


def _parameter(value: Any, name: str) -> Any:
    """An array, or a plain number. Concrete ones keep their float64, which timestamps need."""
    if is_traced(value):
        return jnp.asarray(value)
    array = real_array(value, name)
    return array if array.ndim else float(array)

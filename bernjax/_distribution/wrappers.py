"""`Discrete` and `Inflated`: the checks on their arguments, their pytrees and their files.

The formulas are in `discrete.py` and `inflated.py`. However the two are nested, those are built as
point masses around a distribution that is continuous or rounded once.
"""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import jax
import numpy as np
from jax import Array

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    cast,
    in_jax,
    is_traced,
    namespace,
    padded,
    precision,
)
from bernjax._core.checks import (
    SUM_TOLERANCE,
    real_array,
    real_in_place,
    real_vector,
    refuse,
    require,
)
from bernjax._core.compiling import lenient

from . import storage
from .bernstein import Bernstein, as_fields
from .discrete import DiscreteFormulas, nearest_whole
from .formulas import Formulas, Position
from .inflated import InflatedFormulas
from .rescaled import plain, rescaled
from .scale import Support
from .steps import StepFormulas
from .storage import Fields, entry, float_type, listed, numbers
from .univariate import Index, Univariate, spread, taken, unless_refused

VERSION = 4  # of the file format


class Wrapper(Univariate):
    """A distribution that is made from another, `dist`."""

    dist: Any

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        """The least and the greatest possible value."""
        with lenient():
            formulas = self._formulas
            ends = (formulas if is_traced(formulas) else cast(formulas, float, np)).support
        low, high = map(plain, ends)
        return low, high

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to a JSON file, which `bernjax.load` reads. It must be made of a `Bernstein`."""
        self._require_concrete("save")
        storage.write(path, self._kind(), VERSION, self._fields())

    @classmethod
    def _of(cls, **parts: object) -> Self:
        """From parts known to be valid, or from whatever JAX puts in their place."""
        made = object.__new__(cls)
        vars(made).update(parts)
        return made

    @property
    @abstractmethod
    def _formulas(self) -> StepFormulas: ...

    @classmethod
    @abstractmethod
    def _from_fields(cls, fields: Fields) -> Wrapper: ...

    def _kind(self) -> str:
        return "Discrete" if isinstance(self, Discrete) else "Inflated"

    def _fields(self) -> Fields:
        dist = self.dist
        if isinstance(dist, Wrapper):
            return {"dist": storage.labelled(dist._kind(), VERSION, dist._fields())}
        if not isinstance(dist, Bernstein):
            raise TypeError(
                f"A {self._kind()} of a {type(dist).__name__} cannot be saved. Save the model that "
                "gave it, and wrap its distribution again after loading."
            )
        return {
            "dist": storage.labelled(
                "Bernstein", *as_fields(dist.weights, dist.support, dist._warp)
            )
        }

    def _located(self, x: AnyArray) -> AnyArray:
        ends = innermost(self).support
        return x if in_jax(x, ends) else Support.between(*ends).widened(x)

    def _computed(self, name: str, dtype: np.dtype, *points: Position, **options: float) -> Array:
        if name == "icdf":
            options["eps"] = float(np.finfo(dtype).eps)
        return super()._computed(name, dtype, *points, **options)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(
            f"A {self._kind()} is immutable. Make a new one with the {name} you want."
        )


@jax.tree_util.register_pytree_with_keys_class
class Discrete(Wrapper):
    """A variable that is rounded to the nearest whole number: a distribution of counts.

    `prob(k)` is the mass that `dist` has between k - 1/2 and k + 1/2, and is 0 between the whole
    numbers. `cdf` includes its point, `icdf(q)` is the least k with cdf(k) >= q, `hazard(k)` is
    P(X = k | X >= k), and `to_normal` takes the middle of a step. Quantiles and draws are floats,
    and have no gradient.

    Args:
        dist: Any distribution of one variable, or a batch of them.

    >>> die = bj.Discrete(bj.Bernstein([1.0], support=(0.5, 6.5)))
    >>> print(die.support, f"{die.prob(6):.4f} {die.cdf(3):.1f} {die.variance():.4f}")
    (1.0, 6.0) 0.1667 0.5 2.9167
    """

    def __init__(self, dist: Any) -> None:
        vars(self).update(dist=_distribution(dist, "Discrete"))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.dist.batch_shape

    @property
    def _formulas(self) -> StepFormulas:
        return _rounded(self.dist._formulas)

    def _dtype(self, *arguments: Scalar) -> np.dtype:
        return self.dist._dtype(*arguments)

    def _take(self, index: Index) -> Discrete:
        return Discrete._of(dist=self.dist._take(index))

    def _rescaled(self, loc: Scalar, scale: Scalar) -> Discrete:
        words = (
            "A Discrete holds whole numbers, so it can only be shifted: loc must be whole, and "
            "scale 1. To round after rescaling, use `Discrete(dist.dist.rescale(loc, scale))`."
        )
        scale = unless_refused((loc % 1 == 0) & (scale == 1), scale, words)
        return Discrete._of(dist=self.dist._rescaled(loc, scale))

    @classmethod
    def _from_fields(cls, fields: Fields) -> Discrete:
        return cls(_inner_from(fields))

    def __repr__(self) -> str:
        return f"Discrete({self.dist!r})"

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        return [(jax.tree_util.GetAttrKey("dist"), self.dist)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence) -> Discrete:
        return Discrete._of(dist=children[0])


@jax.tree_util.register_pytree_with_keys_class
class Inflated(Wrapper):
    """A distribution with point masses: each value has its mass, and `dist` has the rest.

    `prob` is a probability at a listed value, and elsewhere the rest's share of `dist.prob`. `cdf`
    includes its point, `icdf(q)` is the least x with cdf(x) >= q, `hazard` divides by P(X >= x),
    and `to_normal` takes the middle of a step. `mode` is the most probable single value.

    Args:
        dist: Any distribution of one variable. A `Discrete` keeps its own share of a listed value.
        values: Shape (..., k), or one number. They may lie outside the support of `dist`.
        masses: Likewise. They are not negative, and sum to at most 1 along the last axis. The
            leading axes of both broadcast against the batch of `dist`.

    >>> costs = bj.Inflated(bj.Bernstein([1.0], support=(0, 100)), [0], [0.25])
    >>> print(f"{costs.prob(0):.2f} {costs.prob(10):.4f} {costs.mean():.1f} {costs.icdf(0.2):.1f}")
    0.25 0.0075 37.5 0.0
    """

    values: AnyArray
    masses: AnyArray
    _leaves_are_final = False  # whether JAX built it, and must get back the leaves that it gave

    def __init__(self, dist: Any, values: Any, masses: Any) -> None:
        values, masses = _listed(values, "values"), _listed(masses, "masses")
        vars(self).update(dist=_distribution(dist, "Inflated"), values=values, masses=masses)
        if values.shape[-1] != masses.shape[-1]:
            raise ValueError(
                f"values has shape {values.shape} and masses {masses.shape}. Give one mass for "
                "each value, along the last axis. For a batch with one, pass masses[..., None]."
            )
        try:
            _ = self.batch_shape
        except ValueError:
            raise ValueError(
                f"The leading axes of the values, {values.shape[:-1]}, and of the masses, "
                f"{masses.shape[:-1]}, do not broadcast against a batch of shape "
                f"{self.dist.batch_shape}."
            ) from None
        _check_masses(values, masses)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        own = self.values.shape[:-1], self.masses.shape[:-1]
        return np.broadcast_shapes(self.dist.batch_shape, *own)

    @property
    def _formulas(self) -> InflatedFormulas:
        inner, values, masses = self.dist._formulas, self.values, self.masses
        if not values.shape[-1]:
            values, masses = padded(values, 1, np.inf), padded(masses, 1)
        rounding = 4 * float(np.finfo(masses.dtype).eps)
        if not isinstance(inner, InflatedFormulas):
            return InflatedFormulas(inner, values, masses, rounding)
        with lenient():
            rest = InflatedFormulas(inner, values, masses, rounding).rest[..., None]
            values, masses = _joined(values, inner.values), _joined(masses, rest * inner.masses)
        return InflatedFormulas(inner.inner, values, masses, max(rounding, inner.rounding))

    @lenient()
    def _dtype(self, *arguments: Scalar) -> np.dtype:
        traced = [own for own in (self.values, self.masses) if in_jax(own)]
        return precision(np.zeros((), self.dist._dtype(*arguments)), traced)

    def _located(self, x: AnyArray) -> AnyArray:
        """A point that equals a value in the coarser of their precisions becomes that value."""
        dist, values, given = self.dist, self.values, x
        x = dist._located(x) if isinstance(dist, Wrapper) else super()._located(x)
        if given.dtype == values.dtype:
            return x
        with lenient():
            values = values if is_traced(values, x) else jax.device_get(values)
            xp = namespace(x, values)
            for value in xp.unstack(values, axis=-1):
                x = xp.where(given.astype(np.float32) == value.astype(np.float32), value, x)
        return x

    def _take(self, index: Index) -> Inflated:
        values, masses = (taken(a, self.batch_shape, index, 1) for a in (self.values, self.masses))
        return Inflated._of(dist=self.dist._part(index), values=values, masses=masses)

    def _rescaled(self, loc: Scalar, scale: Scalar) -> Inflated:
        each = (a[..., None] if np.ndim(a) else a for a in (loc, scale))  # pyright: ignore
        values = rescaled(self.values, *each)
        return Inflated._of(dist=self.dist._rescaled(loc, scale), values=values, masses=self.masses)

    def _fields(self) -> Fields:
        values, masses = real_array(self.values, "values"), real_array(self.masses, "masses")
        inner = super()._fields()  # which names the row of a fit that failed
        _check_masses(values, masses)
        own = {"values": listed(values), "masses": listed(masses)}
        return {"dtype": masses.dtype.name, "values_dtype": values.dtype.name, **own, **inner}

    @classmethod
    def _from_fields(cls, fields: Fields) -> Inflated:
        values = numbers(fields.get("values"), "values", np.inf)
        masses = numbers(fields.get("masses"), "masses").astype(float_type(fields, "dtype"))
        return cls(_inner_from(fields), values.astype(float_type(fields, "values_dtype")), masses)

    def __repr__(self) -> str:
        arrays = self.values, self.masses
        if is_traced(arrays) or not all(isinstance(a, np.ndarray | Array) for a in arrays):
            return f"Inflated({self.dist!r}, values={self.values}, masses={self.masses})"
        if self.batch_shape or self.values.size > 8:
            return f"Inflated({self.dist!r}, masses of shape {self.masses.shape})"
        values = ", ".join(f"{value:.10g}" for value in self.values.tolist())
        masses = ", ".join(f"{mass:.4g}" for mass in self.masses.tolist())
        return f"Inflated({self.dist!r}, values=[{values}], masses=[{masses}])"

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        parts = {"dist": self.dist, "values": self.values, "masses": self.masses}
        if not self._leaves_are_final and (shape := self.batch_shape):

            def widened(leaf: Scalar, rank: int) -> Scalar:
                return spread(leaf, (*shape, *np.shape(leaf)[rank:]), self.masses.dtype)

            rank = len(self.dist.batch_shape)
            parts = {name: widened(a, a.ndim - 1) for name, a in [*parts.items()][1:]}
            parts = {"dist": jax.tree.map(lambda leaf: widened(leaf, rank), self.dist)} | parts
        return [(jax.tree_util.GetAttrKey(name), part) for name, part in parts.items()], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence) -> Inflated:
        dist, values, masses = children
        return Inflated._of(dist=dist, values=values, masses=masses, _leaves_are_final=True)


def innermost(dist: Any) -> Any:
    """The continuous distribution that `dist` is, or is made from."""
    return innermost(dist.dist) if isinstance(dist, Wrapper) else dist


def rewrapped(change: Callable[[Any], Univariate], dist: Any) -> Any:
    """With that one changed."""
    if not isinstance(dist, Wrapper):
        return change(dist)
    return dist._of(**vars(dist) | {"dist": rewrapped(change, dist.dist)})


def listed_values(given: Any, discrete: bool) -> tuple[float, ...]:
    """The `point_masses` of a fit or a head, in their own order."""
    if is_traced(given):
        raise TypeError(
            "point_masses must be concrete, since it shapes the program. Close over it, or list it "
            "in jit's static_argnames."
        )
    if isinstance(given, bool | np.bool_):
        raise TypeError(f"point_masses must list values, such as [0], and cannot be {given}.")
    values = real_vector(() if given is None else given, "point_masses")
    refuse(~np.isfinite(values), values, "point_masses are not finite", "List finite values.")
    is_copy = np.tril(values[:, None] == values, -1).any(axis=1)
    refuse(is_copy, values, "point_masses are listed twice", "List each value once.")
    remedy = "List whole numbers, or leave out discrete=True."
    refuse(discrete & (values % 1 != 0), values, "point_masses are fractions", remedy)
    return tuple(values.tolist())


def check_within(values: np.ndarray, support: Support) -> Flag:
    low, high = support.tolerant(np.dtype(np.float32 if in_jax(support) else float))
    what, remedy = f"point_masses lie outside the support {support}", "Widen it, or leave them out."
    return refuse((values < low) | (values > high), values, what, remedy)


def rounding_cells(support: Support) -> Support:
    """From the least and the greatest whole number to the ends of what rounds to them."""
    xp = namespace(support)
    low, high = xp.ceil(support.low) - 0.5, xp.floor(support.high) + 0.5
    require(low < high, lambda: f"The support {support} holds no whole number. Widen it.")
    return Support.between(*(end if in_jax(end) else float(end) for end in (low, high)))


def _rounded(inner: Formulas) -> StepFormulas:
    if isinstance(inner, InflatedFormulas):
        return replace(inner, inner=_rounded(inner.inner), values=nearest_whole(inner.values))
    return inner if isinstance(inner, DiscreteFormulas) else DiscreteFormulas(inner)


def _joined(first: AnyArray, second: AnyArray) -> AnyArray:
    xp, shape = namespace(first, second), np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    return xp.concatenate([xp.broadcast_to(a, (*shape, a.shape[-1])) for a in (first, second)], -1)


def _distribution(dist: Any, owner: str) -> Univariate:
    """One of ours. Any other, such as a `Warp`, is the warp of a `Bernstein` of degree 0."""
    if isinstance(dist, Univariate):
        return dist
    if not all(hasattr(dist, name) for name in ("cdf", "log_prob", "icdf")):
        raise TypeError(
            f"{owner} takes a distribution of one variable, not {type(dist).__name__}. Pass a "
            "`Bernstein`, such as `fit.dist`, or any object with `cdf`, `log_prob` and `icdf`."
        )
    return Bernstein([1.0], warp=dist)


def _listed(given: Any, name: str) -> AnyArray:
    """With a last axis. A NumPy array is copied, so that later changes cannot reach it."""
    array = real_in_place(given, name)
    array = array if array.ndim else array[None]
    if isinstance(array, np.ndarray):
        array = array.copy()
        array.flags.writeable = False
    return array


def _check_masses(values: AnyArray, masses: AnyArray) -> None:
    is_used = True
    if not is_traced(masses):
        masses = real_array(masses, "masses")
        flat, totals, is_used = masses.ravel(), masses.sum(axis=-1, dtype=float).ravel(), masses > 0
        refuse(~(flat >= 0), flat, "masses are negative or NaN", "Give probabilities, from 0 to 1.")
        remedy = "Lower them: `dist` gets what they leave of 1."
        refuse(totals > 1 + SUM_TOLERANCE, totals, "sets of masses sum to over 1", remedy)
    if not is_traced(values, masses):
        values, is_used = np.broadcast_arrays(real_array(values, "values"), is_used)
        is_bad = np.isnan(values) | (np.isinf(values) & is_used)
        refuse(is_bad.ravel(), values.ravel(), "values are not finite", "List finite ones.")


def _inner_from(fields: Fields) -> Univariate:
    saved = entry(fields, "dist", dict)
    kinds = {f"bernjax.{kind.__name__}": kind for kind in (Bernstein, Discrete, Inflated)}
    if (name := entry(saved, "format", str)) not in kinds:
        raise ValueError(f'"dist" must be a distribution of one variable, not {name!r:.40}.')
    return kinds[name]._from_fields(saved)

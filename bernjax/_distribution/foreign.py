"""Any object with `cdf`, `log_prob` and `icdf` as a warp."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import jax
import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, constant, in_jax, is_traced, namespace, record
from bernjax._core.checks import number_or_array
from bernjax._core.compiling import float64

from .rescaled import rescaled
from .tails import NOTHING, Tails
from .warp import Warp


@jax.tree_util.register_pytree_node_class
class Foreign:
    """`given`, with the private methods of a `Warp`. Unless it is `fixed`, its leaves are ours."""

    floor = 0.0

    def __init__(self, given: Any, fixed: bool) -> None:
        self.given, self.fixed = given, fixed

    def __repr__(self) -> str:
        return type(self.given).__name__

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self._call("icdf", np.array(0.5)))

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        if isinstance(own := self.given, RescaledWarp):
            low, high = (rescaled(end, own.loc, own.scale) for end in own.warp.support)
            return low, high
        declared = getattr(self.given, "support", None)
        if type(declared).__module__.startswith("numpyro"):
            low = getattr(declared, "lower_bound", -np.inf)
            high = getattr(declared, "upper_bound", np.inf)
            return number_or_array(low, "support"), number_or_array(high, "support")
        low, lower, upper, high = (self._call("icdf", np.array(q)) for q in (0.0, 0.25, 0.75, 1.0))
        xp, far = namespace(low), 1e5 * (upper - lower)  # in floating point, tan(pi / 2) is finite
        return xp.where(lower - low < far, low, -np.inf), xp.where(high - upper < far, high, np.inf)

    def _call(self, name: str, x: AnyArray) -> AnyArray:
        concrete = not in_jax(x) and not is_traced(self.given)
        with float64() if concrete else nullcontext(), np.errstate(all="ignore"):
            try:
                value = getattr(self.given, name)(x)
            except NotImplementedError:
                raise TypeError(
                    f"A warp needs `{name}`, which {self} does not implement. Use another, such as "
                    "`bernjax.Warp.normal`."
                ) from None
            return np.asarray(value, float) if concrete else jax.numpy.asarray(value)

    def _tails(self, x: AnyArray) -> Tails:
        low, high = self.support
        first, last = (x < low) | (x == -np.inf), (x > high) | (x == np.inf)
        xp = namespace(self, x, low)
        x = xp.where(first | last, constant(self._call("icdf", np.array(0.5))), x)
        lower, density = self._call("cdf", x), self._call("log_prob", x)
        name = next((name for name in ("survival", "sf") if hasattr(self.given, name)), None)
        upper = self._call(name, x) if name else 1 - lower
        least = np.finfo(lower.dtype).tiny
        lower, upper = (
            xp.where(p < least, NOTHING, xp.log(xp.where(p < least, 1, p))) for p in (lower, upper)
        )
        return Tails(lower, upper, density).with_ends(first, last)

    def _quantile(self, t: AnyArray, u: AnyArray) -> AnyArray:
        return self._call("icdf", namespace(t).minimum(t, 1 - np.finfo(t.dtype).epsneg))

    def _inverse(self, log_t: AnyArray, log_u: AnyArray) -> AnyArray:
        xp = namespace(log_t, log_u)
        t = xp.where(log_t < log_u, xp.exp(log_t), -xp.expm1(log_u))
        return self._quantile(xp.maximum(t, np.finfo(t.dtype).tiny), xp.exp(log_u))

    def _rescaled(self, loc: Scalar, scale: Scalar) -> Foreign:
        return Foreign(RescaledWarp(self, loc, scale), False)

    def tree_flatten(self) -> tuple[tuple, _Identity | None]:
        return ((), _Identity(self.given)) if self.fixed else ((self.given,), None)

    @classmethod
    def tree_unflatten(cls, fixed: _Identity | None, children: tuple) -> Foreign:
        return cls(children[0], False) if fixed is None else cls(fixed.thing, True)


@record
class RescaledWarp:
    """The distribution of loc + scale X, where X has a warp that is not ours."""

    warp: Foreign
    loc: Scalar
    scale: Scalar

    def cdf(self, x: AnyArray) -> AnyArray:
        return namespace(self, x).exp(self._tails(x).lower)

    def survival(self, x: AnyArray) -> AnyArray:
        return namespace(self, x).exp(self._tails(x).upper)

    def log_prob(self, x: AnyArray) -> AnyArray:
        return self._tails(x).density - namespace(self).log(self.scale)

    def icdf(self, q: AnyArray) -> Scalar:
        return rescaled(self.warp._call("icdf", q), self.loc, self.scale)

    def _tails(self, x: AnyArray) -> Tails:
        return self.warp._tails((x - self.loc) / self.scale)


class _Identity:
    """Lets anything be a static part of a pytree."""

    def __init__(self, thing: object) -> None:
        self.thing = thing

    def __hash__(self) -> int:
        return id(self.thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.thing is self.thing


AnyWarp = Warp | Foreign


def as_warp(given: Any, fixed: bool = False) -> AnyWarp:
    """Check a warp that the user gave. A `fixed` one hides its concrete leaves from JAX."""
    if isinstance(given, Warp | Foreign):
        return given
    if isinstance(given, str):
        raise TypeError(
            f"warp={given!r:.40} is estimated from data, so only a fit takes it. Pass one with its "
            "parameters, such as `bernjax.Warp.normal(loc, scale)` or `fit.dist.warp`."
        )
    if lacking := [name for name in ("cdf", "log_prob", "icdf") if not hasattr(given, name)]:
        raise TypeError(
            f"A warp needs the methods cdf, log_prob and icdf, but {type(given).__name__} lacks "
            f"{' and '.join(lacking)}. Pass a `bernjax.Warp` or a NumPyro distribution."
        )
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(given))
    return Foreign(given, is_leaf or (fixed and not is_traced(given)))


def same_warp(first: AnyWarp | None, second: AnyWarp | None) -> bool:
    """Whether two concrete warps have the same quantiles."""
    if first is None or second is None:
        return first is second
    t = np.linspace(0.001, 0.999, 21)
    return np.array_equal(first._quantile(t, 1 - t), second._quantile(t, 1 - t))

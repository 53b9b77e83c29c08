"""`Constraint`: what is known about a density, in the data's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bernjax._core.arrays import Scalar, is_traced, precision
from bernjax._core.checks import one_of, real_array, whole_number
from bernjax._distribution.beta_mixture import BernsteinFormulas
from bernjax._distribution.foreign import Foreign
from bernjax._distribution.formulas import open_nodes
from bernjax._distribution.scale import Scale, Warped
from bernjax._solve.region import SHAPES, Restriction


@dataclass(frozen=True, kw_only=True, repr=False)
class Constraint:
    """Side information for `fit`. Every part that is given must hold.

    Args:
        at_low: The density at the lower end of the support.
        at_high: The density at the upper end.
        symmetric: Whether the density is symmetric about the middle of the support.
        shape: "increasing", "decreasing", "convex", "concave", "convex-decreasing" or "unimodal".
            It is imposed on the weights, and the density inherits it.
        mean: The mean.
        zeros: The indices of weights that are zero. Negative ones count from the last.

    >>> known = bj.Constraint(shape="decreasing", at_high=0.0)
    >>> fit = bj.fit([0.1, 0.2, 0.2, 0.4, 0.7], (0, 1), degree=3, constraint=known)
    >>> print(fit.dist.prob(1.0))
    0.0
    """

    at_low: float | None = None
    at_high: float | None = None
    symmetric: bool = False
    shape: str | None = None
    mean: float | None = None
    zeros: Sequence[int] = ()

    def __post_init__(self) -> None:
        for name in ("at_low", "at_high", "mean"):
            object.__setattr__(self, name, _number(getattr(self, name), name))
        zeros = real_array(() if self.zeros is None else list(self.zeros), "zeros").ravel()
        indices = {whole_number(zero, "An index in zeros", least=-(2**31)) for zero in zeros}
        object.__setattr__(self, "zeros", tuple(sorted(indices)))
        object.__setattr__(self, "symmetric", bool(self.symmetric))
        if self.shape is not None:
            one_of(self.shape, SHAPES, "shape")

    def __repr__(self) -> str:
        values = ((field.name, getattr(self, field.name), field.default) for field in fields(self))
        given = (f"{name}={value!r}" for name, value, default in values if value != default)
        return f"Constraint({', '.join(given)})"


def _number(value: Any, name: str) -> float | None:
    if value is None:
        return None
    if is_traced(value):
        raise TypeError(f"Constraint's {name} must be a concrete number, not a traced one.")
    array = real_array(value, name)
    if array.ndim or not math.isfinite(array) or (name != "mean" and array < 0):
        kind = "one finite number" if name == "mean" else "a density: one finite number, 0 or more"
        raise ValueError(f"Constraint's {name} must be {kind}, but is {value}.")
    return float(array)


@np.errstate(all="ignore")
def restriction_of(constraint: Constraint, support: Scale) -> Restriction:
    if isinstance(support, Warped):
        return _under_warp(constraint, support)
    low, _, length = support
    return Restriction(
        at_low=None if constraint.at_low is None else constraint.at_low * length,
        at_high=None if constraint.at_high is None else constraint.at_high * length,
        mean=None if constraint.mean is None else (constraint.mean - low) / length,
        shape=constraint.shape,
        symmetric=constraint.symmetric,
        zeros=tuple(constraint.zeros),
    )


def _under_warp(constraint: Constraint, scale: Warped) -> Restriction:
    if constraint == Constraint():
        return Restriction(floor=scale.warp.floor)
    dtype = precision(scale) if is_traced(scale) else np.dtype(float)

    def at_end(value: float | None, end: Scalar) -> Scalar | None:
        if not value:
            return value
        return value * np.e ** -scale.observe(end * np.ones((), dtype))[1]

    ends = at_end(constraint.at_low, scale.low), at_end(constraint.at_high, scale.high)
    restriction = Restriction(*ends, zeros=tuple(constraint.zeros))
    if constraint.mean is None:
        return restriction
    t, u, sizes = open_nodes(1024, dtype, isinstance(scale.warp, Foreign))[:3]
    offsets = scale.at(t, u) - constraint.mean
    return replace(
        restriction, mean=0.0, quadrature=(t, u, sizes * offsets / (abs(offsets) @ sizes))
    )


def _against_warp(constraint: Constraint, scale: Warped) -> str | None:
    restriction = restriction_of(constraint, scale)
    for name in ("at_low", "at_high"):
        if not np.isfinite(getattr(restriction, name) or 0):
            return f"the warp has no density at that end of {scale}, so {name} can only be 0"
    if constraint.mean is not None and not np.isfinite(BernsteinFormulas(np.ones(1), scale).mean()):
        return "the warp's tails are too heavy for a mean to exist"
    return None


@np.errstate(all="ignore")
def contradiction(constraint: Constraint, support: Scale, top: int) -> str | None:
    """Why no density of degree `top` or less can meet `constraint`, if the reason is simple."""
    low, high = map(float, support.ends)
    c, level, middle = constraint, 1 / (high - low), (low + high) / 2
    ends = {name: v for name, v in (("at_low", c.at_low), ("at_high", c.at_high)) if v is not None}
    if c.mean is not None and not low < c.mean < high:
        return f"the mean {c.mean:.10g} is not inside the support {support}"
    if isinstance(support, Warped):
        return _against_warp(c, support)
    if c.mean is not None and min(c.mean - low, high - c.mean) * level * (top + 2) < 1 - 1e-9:
        return f"a mean so near an end of the support needs a degree above {top}"
    if top and sum(ends.values()) / level > top + 1 + 1e-9:
        return f"so high a density at an end needs a degree above {top}"
    if outside := [zero for zero in c.zeros if max(zero, -zero - 1) > top]:
        return f"zeros has the index {outside[0]}, but degree {top} has weights 0 to {top} only"
    if len({zero % (top + 1) for zero in c.zeros}) > top:
        return "zeros leaves no weight to be positive"
    if c.symmetric and len(ends) == 2 and not math.isclose(*ends.values()):
        return "a symmetric density is the same at both ends"
    if c.symmetric and c.mean is not None and abs(c.mean - middle) * level > 1e-9:
        return f"the mean of a symmetric density is the middle of the support, {middle:.10g}"
    if c.shape and c.shape.endswith("creasing"):
        sign = 1 if c.shape == "increasing" else -1
        for name, value in ends.items():
            side = sign if name == "at_high" else -sign
            if side * (value / level - 1) < -1e-9:
                bound = "at least" if side > 0 else "at most"
                return f"with that shape, {name} is {bound} the uniform density, {level:.10g}"
        if c.mean is not None and sign * (c.mean - middle) * level < -1e-9:
            return f"with that shape, the mean is on the other side of {middle:.10g}"
    return None


class InfeasibleError(ValueError):
    """No candidate degree meets the constraint."""


def unmet(constraint: Constraint, reason: str) -> InfeasibleError:
    return InfeasibleError(
        f"{constraint} cannot be met: {reason}. Relax it, or change the support or the degree."
    )

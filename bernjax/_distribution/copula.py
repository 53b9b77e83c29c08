"""`Copula`: the checks on its arguments, its methods, and weights with uniform margins.

The margins are uniform when every row and every column of the weights has the same sum. `balanced`
scales any positive matrix until that holds. The formulas are in `copula_formulas.py`.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import log_softmax, logsumexp, softmax

from bernjax._core.arrays import AnyArray, in_jax, is_traced, matmul, namespace, precision, varying
from bernjax._core.checks import (
    SUM_TOLERANCE,
    draws_shape,
    probabilities,
    real_array,
    real_in_place,
    refuse,
)
from bernjax._core.compiling import lenient, program

from . import copula_formulas, storage
from .copula_formulas import Mixture
from .dispatch import computed, in_chunks, uniform_draws
from .parametric import FAMILIES, Part
from .storage import Fields, entry, numbers

MAX_COPULA_DEGREE = 100


@jax.tree_util.register_pytree_with_keys_class
class Copula:
    """A density on the unit square with uniform margins: a mixture of products of beta densities.

    An immutable pytree. One that a fit chose may also hold parametric `parts`, each with a `share`,
    a `family`, a `tau` and a `skew`. The polynomial then has the share that they leave.

    Args:
        weights: Shape (..., m + 1, k + 1), not negative. Each row sums to 1 / (m + 1), and each
            column to 1 / (k + 1). Leading axes broadcast against the argument of a method.

    >>> copula = bj.Copula([[0.5, 0], [0, 0.5]])
    >>> print(f"{copula.cdf([0.5, 0.5]):.4f} {copula.kendall_tau():.4f}")
    0.3125 0.2222
    """

    weights: AnyArray
    parts: tuple[Part, ...]

    def __init__(self, weights: Any) -> None:
        vars(self).update(weights=_with_uniform_margins(_matrix(weights, "weights")), parts=())

    @classmethod
    def from_logits(cls, logits: Any) -> Copula:
        """The copula whose weights are exp(logits), with rows and columns scaled to balance."""
        logits = _matrix(logits, "logits")
        if not is_traced(logits):
            flat = real_array(logits, "logits").ravel()
            refuse(~np.isfinite(flat), flat, "logits are not finite", "Use -50 for a weight of 0.")
        return from_mixture(Mixture(balanced(logits if in_jax(logits) else logits.astype(float))))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of the weights."""
        return self.weights.shape[:-2]

    def log_prob(self, points: Any) -> Array:
        """The logarithm of the density at points of shape (..., 2); -inf outside the square."""
        return self._pointwise(copula_formulas.log_prob, -np.inf, *self._split(points))

    def prob(self, points: Any) -> Array:
        """The density at points of shape (..., 2); 0 outside the square."""
        return self._pointwise(copula_formulas.prob, 0.0, *self._split(points))

    def cdf(self, points: Any) -> Array:
        """P(U <= u, V <= v), at points (u, v) of shape (..., 2)."""
        return self._pointwise(copula_formulas.cdf, None, *self._split(points))

    def conditional_cdf(self, v: Any, given: Any) -> Array:
        """P(V <= v | U = given)."""
        u, v = probabilities(given, "given"), real_in_place(v, "v")
        return self._pointwise(copula_formulas.conditional_cdf, None, u, v)

    def conditional_icdf(self, q: Any, given: Any) -> Array:
        """The quantile of V at probability `q`, given that U = given."""
        u, q = probabilities(given, "given"), probabilities(q, "q")
        return self._pointwise(copula_formulas.conditional_icdf, np.nan, u, q)

    def sample(self, key: Array, sample_shape: int | Sequence[int] = ()) -> Array:
        """Draws of shape (*sample_shape, *batch_shape, 2), differentiable in the weights."""
        shape = (*draws_shape(key, sample_shape), *self.batch_shape, 2)
        dtype, draws = self._dtype(), uniform_draws(key, shape, self._dtype())
        u, v = draws[..., 0], self.conditional_icdf(draws[..., 1], draws[..., 0])
        return computed(lambda *pair: namespace(pair).stack(pair, axis=-1), dtype, u, v)

    def kendall_tau(self) -> Array:
        """The chance that two draws are in the same order in both variables, less the opposite."""
        return computed(copula_formulas.kendall_tau, self._dtype(), self._mixture)

    def spearman_rho(self) -> Array:
        """The correlation of U and V."""
        return computed(copula_formulas.spearman_rho, self._dtype(), self._mixture)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the exact copula to a JSON file, which `bernjax.load` reads."""
        storage.write(path, "Copula", 2, self._fields())

    def _fields(self) -> Fields:
        weights = _with_uniform_margins(real_array(self.weights, "weights"))
        parts = [
            {
                "family": p.family,
                "flips": list(p.flips),
                "share": float(p.share),
                "tau": float(p.tau),
                "skew": float(p.skew),
            }
            for p in self.parts
        ]
        return {"weights": weights.tolist(), "parts": parts}

    @classmethod
    def _from_fields(cls, fields: Fields) -> Copula:
        weights = cls(numbers(entry(fields, "weights", list), "weights")).weights
        parts = tuple(map(_part, entry(fields, "parts", list)))
        if sum(part.share for part in parts) > 1 + SUM_TOLERANCE:
            raise ValueError('The shares of the "parts" sum to more than 1.')
        return from_mixture(Mixture(weights, parts))

    @property
    def _mixture(self) -> Mixture:
        return Mixture(self.weights, self.parts)

    @lenient()
    def _dtype(self, *arguments: AnyArray) -> np.dtype:
        return precision(self.weights, [a for a in arguments if a.ndim or in_jax(a)])

    def _split(self, points: Any) -> tuple[AnyArray, AnyArray]:
        points = real_in_place(points, "points")
        if points.shape[-1:] != (2,):
            raise ValueError(
                f"points must have shape (..., 2), not {points.shape}. Join u and v with "
                "`jnp.stack([u, v], axis=-1)`."
            )
        return points[..., 0], points[..., 1]

    def _pointwise(
        self, formula: Callable, outside: float | None, u: AnyArray, v: AnyArray
    ) -> Array:
        try:
            np.broadcast_shapes(u.shape, v.shape, self.batch_shape)
        except ValueError:
            raise ValueError(
                f"Points of shapes {u.shape} and {v.shape} do not broadcast against each other and "
                f"a batch of shape {self.batch_shape}. Add axes of length 1 to them."
            ) from None
        run = partial(_on_square, formula, outside)
        run = run if self.batch_shape else partial(in_chunks, run, self.weights.size)
        return computed(run, self._dtype(u, v), self._mixture, u, v)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"A Copula is immutable. Make a new one with the {name} you want.")

    def __repr__(self) -> str:
        if not isinstance(self.weights, np.ndarray | Array) or is_traced(self):
            return f"Copula(weights={self.weights})"
        families = ", ".join(dict.fromkeys(part.family for part in self.parts))
        parts = families and f", with {families} parts"
        return f"Copula(weights of shape {self.weights.shape}{parts})"

    def tree_flatten_with_keys(self) -> tuple[list, None]:
        return [(jax.tree_util.GetAttrKey(k), getattr(self, k)) for k in Mixture._fields], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence) -> Copula:
        return from_mixture(Mixture(*children))


def from_mixture(mixture: Mixture) -> Copula:
    """A `Copula` from parts known to be valid."""
    copula = object.__new__(Copula)
    vars(copula).update(mixture._asdict())
    return copula


def _on_square(
    formula: Callable, outside: float | None, copula: Mixture, u: AnyArray, v: AnyArray
) -> AnyArray:
    """`formula` at the nearest point of the square, or else the value `outside`."""
    xp = namespace(copula, u, v)
    u, v = xp.broadcast_arrays(u, v)
    value = formula(copula, *(xp.where(t < 0, 0, xp.where(t > 1, 1, t)) for t in (u, v)))
    if outside is None:
        return value
    return xp.where((u < 0) | (u > 1) | (v < 0) | (v > 1), outside, value)


def _matrix(values: Any, name: str) -> AnyArray:
    values = real_in_place(values, name)
    if values.ndim < 2 or 0 in values.shape[-2:]:
        raise ValueError(
            f"{name} must be a matrix, of shape (..., m + 1, k + 1), not {values.shape}."
        )
    return values


def _with_uniform_margins(given: AnyArray) -> AnyArray:
    if is_traced(given):
        return given
    weights = real_array(given, "weights").copy()
    remedy = "Use `Copula.from_logits`, which balances any matrix."
    refuse(~(weights.ravel() >= 0), weights.ravel(), "weights are negative or NaN", remedy)
    for axis, name in ((-1, "rows"), (-2, "columns")):
        sums, count = weights.sum(axis, dtype=float).ravel(), weights.shape[-3 - axis]
        what = f"{name} do not sum to 1 / {count}, so a margin is not uniform"
        refuse(~(abs(sums * count - 1) <= 10 * SUM_TOLERANCE), sums, what, remedy)
    weights.flags.writeable = False
    return given if in_jax(given) else weights


def _part(fields: Fields) -> Part:
    family, flips = entry(fields, "family", str), entry(fields, "flips", list)
    share, tau, skew = (entry(fields, name, float) for name in ("share", "tau", "skew"))
    in_range = 0 <= share <= 1 and 0 < tau < 1 and abs(skew) < 1
    if not (family in FAMILIES and in_range and [*map(type, flips)] == [bool] * 2):
        raise ValueError(f"{fields!r:.100} is not a part of a copula.")
    return Part(share, tau, family, (flips[0], flips[1]), skew)


@program
def balanced(logits: AnyArray) -> AnyArray:
    """exp(logits), with its rows and columns scaled until each has an equal sum.

    A softmax settles the columns. Sinkhorn's steps on the rows alone can take thousands, so each is
    followed by Newton's. Derivatives come from two last steps of Newton's.
    """
    (rows, columns), constant = logits.shape[-2:], jax.lax.stop_gradient
    eps, fixed = float(np.finfo(logits.dtype).eps), constant(logits)

    def weights_at(logits: AnyArray, shifts: AnyArray) -> AnyArray:
        return softmax(logits + shifts, axis=-2) / columns

    def shortfall(weights: AnyArray) -> AnyArray:
        return 1 / rows - weights.sum(axis=-1, keepdims=True)

    def newton(logits: AnyArray, shifts: AnyArray) -> AnyArray:
        weights = weights_at(logits, shifts)
        short = shortfall(weights)
        damping = constant(abs(short).max(axis=-2, keepdims=True)) / 2 + 4 * eps / rows
        hessian = (1 / rows - short + damping) * jnp.eye(rows, dtype=logits.dtype) + 1 / rows**2
        hessian = hessian - columns * matmul(weights, weights.swapaxes(-1, -2))
        return shifts + jnp.linalg.solve(hessian, short)

    def step(state: tuple) -> tuple:
        logs = log_softmax(fixed + state[0], axis=-2)
        shifts = state[0] - logsumexp(logs, axis=-1, keepdims=True) + float(np.log(columns / rows))
        return newton(fixed, shifts), state[1] + 1

    def unfinished(state: tuple) -> AnyArray:
        error = abs(shortfall(weights_at(fixed, state[0]))).max()
        return (error > 16 * eps / rows) & (state[1] < 500)

    start = varying((jnp.zeros_like(fixed[..., :1]), 0), fixed)
    shifts = jax.lax.while_loop(unfinished, step, start)[0]
    for _ in range(2):
        shifts = newton(logits, shifts)
    weights = weights_at(logits, shifts)
    return weights - constant(weights) + exactly_balanced(constant(weights))


def exactly_balanced(weights: AnyArray) -> AnyArray:
    """Scale down the rows and columns with too much, and give that to those with too little."""
    xp, lacks = namespace(weights), []
    for axis in (-1, -2):
        excess = weights.sum(axis, keepdims=True) * weights.shape[-3 - axis]
        weights = weights / xp.maximum(excess, 1)
    for axis in (-1, -2):
        lacks.append(xp.maximum(1 / weights.shape[-3 - axis] - weights.sum(axis, keepdims=True), 0))
    total = lacks[0].sum(axis=-2, keepdims=True)
    total = xp.where(total > 8 * np.finfo(weights.dtype).eps, total, np.inf)
    return weights + lacks[0] * lacks[1] / total

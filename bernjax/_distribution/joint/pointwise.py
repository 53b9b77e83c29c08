"""A parametric copula's formulas under JAX, with one small program for each.

A fit mixes many copulas, each fit other ones, and an interval differentiates them all. Compiling
every mixture at every shape would take many seconds. But the formulas are pointwise, so their
partial derivatives are all that autodiff needs, and one program gives those for any points.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from bernjax._runtime.arrays import AnyArray, Scalar, in_jax, is_traced
from bernjax._runtime.programs import lenient, program

from .levels import Level

Formula = Callable[[Scalar, Scalar, Level, Level], AnyArray]  # of tau, a skew, u and v

BLOCK = 1024  # points at a time: their tables then fit a cache


def evaluated(formula: Formula, tau: Scalar, skew: Scalar, u: Level, v: Level) -> AnyArray:
    if not in_jax(tau, skew, u.logit, v.logit):
        return formula(tau, skew, u, v)
    return _value(formula, tau, skew, u.logit, v.logit)


def with_partials(formula: Formula, *arguments: Scalar) -> tuple[AnyArray, ...]:
    """The value, and its derivatives in each argument: tau, the skew, and the two logits."""
    if is_traced(arguments):
        return _with_partials(formula, *jnp.broadcast_arrays(*arguments))
    arrays = np.broadcast_arrays(*map(np.asarray, arguments))
    found = by_blocks(partial(_with_partials, formula), *(a.astype(float).ravel() for a in arrays))
    return tuple(a.reshape(arrays[0].shape).astype(arrays[-1].dtype) for a in found)


def by_blocks(function: Callable[..., tuple], *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """`function` of blocks of one size along the last axis, so that it compiles once."""
    size = arrays[0].shape[-1]
    blocks = np.arange(-(-size // BLOCK) * BLOCK).clip(max=size - 1).reshape(-1, BLOCK)
    found = [function(*(a[..., rows] for a in arrays)) for rows in blocks]
    return tuple(np.concatenate(some, axis=-1)[..., :size] for some in zip(*found, strict=True))


def _of_logits(formula: Formula, tau: Scalar, skew: Scalar, u: AnyArray, v: AnyArray) -> AnyArray:
    return formula(tau, skew, Level(u), Level(v))


_value = jax.custom_jvp(program(_of_logits, static=1), nondiff_argnums=(0,))


@partial(_value.defjvp, symbolic_zeros=True)
@lenient()
def _value_jvp(formula: Formula, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, *slopes = map(jnp.asarray, with_partials(formula, *primals))
    moved = [(s, t) for s, t in zip(slopes, tangents, strict=True) if type(t) is not SymbolicZero]
    return value, sum((slope * tangent for slope, tangent in moved), jnp.zeros_like(value))


@partial(program, static=1, work="errors")
def _with_partials(formula: Formula, *arrays: Array) -> tuple[AnyArray, ...]:
    value, pull_back = jax.vjp(partial(_of_logits, formula), *arrays)
    return value, *pull_back(jnp.ones_like(value))

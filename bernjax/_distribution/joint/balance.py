"""Any matrix of logits as weights with uniform margins."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp, softmax

from bernjax._problem.basis import matmul
from bernjax._runtime.arrays import AnyArray, namespace, varying
from bernjax._runtime.programs import program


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

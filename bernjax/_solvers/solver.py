"""What a solver is, and the derivatives of its maximum, from the optimality conditions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bernjax._problem.basis import matmul
from bernjax._problem.likelihood import Optimum, Problem, Start, log_likelihood, scores
from bernjax._runtime.arrays import AnyArray, Scalar, jacobian
from bernjax._runtime.programs import lenient

from .path import Problems, Solutions


class Limits(NamedTuple):
    tol: Scalar
    max_steps: AnyArray | int
    capacity: int  # how many shares a solver may hold positive at once; never traced


@dataclass(frozen=True)
class Solver(ABC):
    """A way to find the maximum. Solvers are hashable, and each shapes its own programs."""

    polish: bool = True  # whether a solver that cannot certify is followed by one that can

    name: ClassVar[str]
    together: ClassVar[bool] = False  # whether `path` holds all its degrees in memory at once

    def __str__(self) -> str:
        return self.name

    @property
    def default_steps(self) -> int:
        return 200

    @abstractmethod
    def maximise(self, problem: Problem, start: Start, limits: Limits) -> Optimum:
        """Go from `start` until the gap is at most `tol`, or the steps run out."""

    def path(self, problems: Problems, limits: Limits) -> Solutions:
        """The maximum at every degree. By default each starts from the nearest one solved."""
        return problems.in_turn(partial(self.maximise, limits=limits))


def positive(shares: AnyArray) -> AnyArray:
    """Which shares are off the boundary. Softmax solvers leave dying ones just above zero."""
    return shares > jnp.finfo(shares.dtype).eps ** 0.7


@jax.custom_jvp
def differentiable(problem: Problem, optimum: Optimum) -> Optimum:
    """`optimum`, with the derivatives that keep it a maximum as `problem` moves.

    Positive shares keep a score of 1, the equalities keep holding, and zero shares stay zero.
    """
    return optimum


@differentiable.defjvp
@lenient()
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Optimum, Optimum]:
    (problem, _), (problem_dot, zeros), optimum = primals, tangents, differentiable(*primals)
    size, free = len(optimum.shares), positive(optimum.shares)

    def conditions(unknowns: Array, problem: Problem) -> Array:
        shares, lines = unknowns[:size], problem.region.equalities
        rows = problem.region.per_share(problem.rows)
        excess = 1 + matmul(unknowns[size:], lines)
        excess -= scores(rows, matmul(shares, rows), problem.counts)
        return jnp.concatenate([jnp.where(free, excess, shares), matmul(lines, shares)])

    def value(shares: Array, problem: Problem) -> Array:
        return log_likelihood(matmul(problem.region.weights(shares), problem.rows), problem.counts)

    unknowns = jnp.concatenate([optimum.shares, optimum.multipliers])
    matrix = jacobian(partial(conditions, problem=problem), unknowns)
    # The ridge picks one answer where the maximum is not unique, or an equality is redundant.
    ridge = 8 * jnp.finfo(matrix.dtype).eps * (jnp.diag(matrix) + 1)
    _, drift = jax.jvp(partial(conditions, unknowns), (problem,), (problem_dot,))
    change = -jnp.linalg.solve(matrix + jnp.diag(ridge), drift)
    _, gain = jax.jvp(value, (optimum.shares, problem), (change[:size], problem_dot))
    return optimum, Optimum(change[:size], change[size:], gain, zeros.gap, zeros.crowded)

"""The log-likelihood of a regression, with its derivatives in theta, b, a and beta, in that order.

A row's term depends on three numbers that are linear in the parameters: h + x'beta at its two
limits, and dh/dz. JAX differentiates the term in those, and the chain rule is a matrix product.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._data.responses import Responses
from bernjax._distribution.baseline import design, slope_design
from bernjax._distribution.links import LINKS, Link
from bernjax._runtime.arrays import AnyArray, padded
from bernjax._runtime.programs import program
from bernjax._solvers.bounded import Local

_EXACT, _RIGHT, _LEFT, _BETWEEN = range(4)


def _term(link: Link, numbers: Array, kind: AnyArray) -> Array:
    # Each kind sees harmless numbers in the rows of the others, which keeps NaN out of derivatives.
    def own(wanted: int) -> Array:
        return jnp.where(kind == wanted, numbers, jnp.array([0.0, 1, 1]))

    lower, upper, _ = own(_BETWEEN)
    near = jnp.where(lower > 0, link.log_survival(lower), link.log_cdf(upper))
    far = jnp.where(lower > 0, link.log_survival(upper), link.log_cdf(lower))
    terms = [
        link.log_density(own(_EXACT)[0]) + jnp.log(own(_EXACT)[2]),
        link.log_survival(own(_RIGHT)[0]),
        link.log_cdf(own(_LEFT)[0]),
        near + jnp.log(-jnp.expm1(jnp.maximum(far - near, -300))),
    ]
    return jax.lax.select_n(kind, *terms)


@partial(program, static=1)
def _derivatives(link: str, numbers: AnyArray, kinds: AnyArray) -> tuple[Array, Array, Array]:
    """Each term, its three slopes, and its curvatures in the first limit, the second and dh/dz."""
    gradient = jax.value_and_grad(partial(_term, LINKS[link]))

    def one(numbers: AnyArray, kind: AnyArray) -> tuple[Array, Array, Array]:
        # dh/dz has a term of its own, so one direction serves it and the first limit.
        (value, slopes), along = jax.linearize(lambda x: gradient(x, kind), numbers)
        first, second = (along(jnp.array(d))[1] for d in ([1.0, 0, 1], [0.0, 1, 0]))
        return value, slopes, jnp.append(first, second[1])

    return jax.vmap(one, (1, 0), -1)(numbers, kinds)


class Likelihood:
    """At one degree. An entry counts as a right-censored row whose count is negative."""

    def __init__(self, rows: Responses, link: str, degree: int) -> None:
        lower, upper, entry = rows[:3]
        own = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        late = np.flatnonzero(entry > -np.inf)
        kinds = np.select(
            [lower == upper, np.isinf(upper), np.isinf(lower)], [_EXACT, _RIGHT, _LEFT], _BETWEEN
        )
        self.link, self.size, self.owner = link, len(lower), np.r_[own, late]
        self.kinds = np.r_[kinds[own], np.full(len(late), _RIGHT)].astype(np.int32)
        self.counts = np.r_[rows.counts[own], -rows.counts[late]] * rows.efficiency
        self.between, self.exact = (
            np.flatnonzero(self.kinds == kind) for kind in (_BETWEEN, _EXACT)
        )
        z = np.r_[np.where(kinds == _LEFT, upper, lower)[own], entry[late]]
        codes = rows.codes[:, self.owner]
        self.first = np.r_[design(z, degree), codes]
        self.second = np.r_[design(upper[self.owner[self.between]], degree), codes[:, self.between]]
        self.slope = slope_design(z[self.exact], degree)

    def __call__(self, parameters: np.ndarray) -> Local:
        first = self.first
        second = self.second
        slope = self.slope
        between = self.between
        exact = self.exact
        values, slopes, curvatures = (self.counts * a for a in self._terms(parameters))
        gradient = first @ slopes[0] + second @ slopes[1, between]
        gradient[: len(slope)] += slope @ slopes[2, exact]
        cross = first[:, between] * curvatures[1, between] @ second.T
        hessian = (
            first * curvatures[0] @ first.T
            + second * curvatures[3, between] @ second.T
            + cross
            + cross.T
        )
        hessian[: len(slope), : len(slope)] += slope * curvatures[2, exact] @ slope.T
        return Local(float(values.sum()), gradient, -hessian)

    def scores(self, parameters: np.ndarray) -> np.ndarray:
        """Each row's part in the gradient, with shape (parameters, rows)."""
        slopes = self.counts * self._terms(parameters)[1]
        scores = self.first * slopes[0]
        scores[:, self.between] += self.second * slopes[1, self.between]
        scores[: len(self.slope), self.exact] += self.slope * slopes[2, self.exact]
        return np.array([np.bincount(self.owner, score, self.size) for score in scores])

    def _terms(self, parameters: np.ndarray) -> list[np.ndarray]:
        count = len(self.kinds)
        block = 512 if count <= 2048 else 4096  # so two programs serve all sizes
        numbers = np.zeros((3, -(-count // block) * block))
        kinds = padded(self.kinds, -(-count // block) * block, _RIGHT)
        numbers[0, :count] = parameters @ self.first
        numbers[1, self.between] = parameters @ self.second
        numbers[2, self.exact] = parameters[: len(self.slope)] @ self.slope
        parts = [
            _derivatives(self.link, numbers[:, k : k + block], kinds[k : k + block])
            for k in range(0, count, block)
        ]
        return [np.concatenate(arrays, axis=-1)[..., :count] for arrays in zip(*parts, strict=True)]

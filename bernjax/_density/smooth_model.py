"""The constant matrices of the smooth model.

Everything is laid out on the arcsine scale a = (2 / pi) arcsin(sqrt(t)), on which all components
are equally wide. That scale is cut into equal bins, whose midpoints are the nodes. The model has a
logit at each node, and the Bernstein weights are interpolated between the nodes. So the cost of a
fit does not depend on the degree.

A density whose logits are a penalised series, and the estimation of its penalty.

    masses = softmax(offset + theta @ design)            one for each node
    f = masses @ rows                                    the likelihood of each row
    maximise  sum_j c_j log f_j - sum_k p_k theta_k^2 / 2

The penalty is a normal prior. Its precision grows with the frequency k of a term,
log p_k = level + growth * k^0.3, and those two smoothing parameters maximise the Laplace
approximation of the marginal likelihood (Wood and Fasiolo, 2017).
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.scipy.ndimage import map_coordinates

from bernjax._core.arrays import AnyArray, matmul, varying
from bernjax._distribution.basis import host_basis
from bernjax._errors.covariance import Covariance
from bernjax._solve.newton import differentiable_maximum

# On real columns of 1,000 values, degree 255 loses 0.004 nats a row, and 2,000 gains only 0.001.
DEGREE = 1000
BINS = 128  # a bin is then a little narrower than a component's standard deviation
COSINES = 56  # faster ones are all but smoothed away by the components
END_TERMS = 2


class Tables(NamedTuple):
    design: AnyArray  # (terms, bins): the logits are offset + theta @ design
    offset: AnyArray  # (bins,): the logits of the uniform density
    frequency: AnyArray  # (terms,): how fast each term varies, which sets its penalty
    densities: AnyArray  # (bins, bins): the density of the components around node i, at node j
    centres: AnyArray  # (degree + 1,): where each component lies among the nodes, 0..bins - 1


def nodes(bins: int) -> np.ndarray:
    return (np.arange(bins) + 0.5) / bins


def from_arcsine(a: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * a) ** 2


def centres(degree: int, bins: int) -> np.ndarray:
    return bins * 2 / np.pi * np.arcsin(np.sqrt(nodes(degree + 1))) - 0.5


def interpolation(degree: int, bins: int) -> np.ndarray:
    """The (bins, degree + 1) matrix that interpolates linearly from nodes to components."""
    at = centres(degree, bins).clip(0, bins - 1)
    return np.maximum(1 - abs(at - np.arange(bins)[:, None]), 0)


@lru_cache(16)
def tables(degree: int, bins: int = BINS, cosines: int = COSINES, even: bool = False) -> Tables:
    """With `even`, the terms that are not symmetric about 1/2 are zero.

    Two end terms come before the cosines: log(t / (1 - t)) and log(t (1 - t)). They span the beta
    densities, whose ends no short series of cosines can follow.
    """
    a, k = nodes(bins), np.arange(1.0, cosines + 1)
    t = from_arcsine(a)
    log_t, log_u = np.log(t + 0.5 / DEGREE), np.log(1 - t + 0.5 / DEGREE)
    ends = np.array([log_t - log_u, log_t + log_u]) / np.sqrt(2)
    design = np.vstack([ends, np.sqrt(2) * np.cos(np.pi * np.outer(k, a))])
    if even:
        design[::2] = 0
    shares = interpolation(degree, bins)
    totals = shares.sum(axis=1) + 1e-30  # at a low degree, some nodes have no component
    densities = shares @ host_basis(degree, t, 1 - t, degree + 1) / totals[:, None]
    return Tables(
        design=design,
        offset=np.log(totals),
        frequency=np.concatenate([[2.0] * END_TERMS, k]),
        densities=np.where(densities < 1e-30, 0, densities),  # subnormal numbers are slow
        centres=centres(degree, bins),
    )


# The terms of a density with edges decay as a power of k, and those of an analytic one
# geometrically. This exponent lies between the two, at 0 and 1, and did best on real columns.
_EXPONENT = 0.3
# A weak normal prior on the level and the growth, which keeps them finite in a small sample.
_PRIOR_MEAN, _PRIOR_SD = (2.5, 2.5), (15.0, 1.8)
_LOG_PRECISIONS = (-8, 18)  # beyond these a term is free, or is zero
_LONGEST_STEP = 3.0  # in a logit: a quadratic model of exp() holds no further
_LENGTHS = 0.5 ** np.arange(8)  # that a line search tries


class Problem(NamedTuple):
    tables: Tables
    rows: Array  # (bins, n): the likelihood of each row under each node's components
    counts: Array  # (n,)


class Parameters(NamedTuple):
    theta: Array
    smoothing: Array  # the level and the growth of the log-precisions


class Expansion(NamedTuple):
    """What Newton's method needs of the log-likelihood at one theta."""

    likelihoods: Array  # (n,)
    gradient: Array  # (terms,)
    products: Array  # (terms, terms): the sum of the outer products of the rows' scores
    information: Array  # (terms, terms)


def masses(tables: Tables, theta: Array) -> Array:
    return jax.nn.softmax(tables.offset + matmul(theta, tables.design))


def weights(tables: Tables, theta: Array) -> Array:
    """Those of the Bernstein components, among which each node shares its mass."""
    heights = masses(tables, theta) / jnp.exp(tables.offset)
    return map_coordinates(heights, [tables.centres], order=1, mode="nearest")


def likelihoods(problem: Problem, theta: Array) -> Array:
    floor = jnp.finfo(theta.dtype).tiny ** 0.5  # its reciprocal may be squared
    return matmul(masses(problem.tables, theta), problem.rows) + floor


def log_likelihood(problem: Problem, theta: Array) -> Array:
    return matmul(jnp.log(likelihoods(problem, theta)), problem.counts)


def precisions(tables: Tables, smoothing: Array) -> Array:
    return jnp.exp(jnp.clip(matmul(smoothing, _penalty_design(tables)), *_LOG_PRECISIONS))


def start(tables: Tables) -> Parameters:
    """The uniform density, and the prior's smoothness."""
    theta = jnp.zeros_like(tables.frequency)
    return Parameters(theta, jnp.asarray(_PRIOR_MEAN, theta.dtype))


def expand(problem: Problem, theta: Array, exact: Array | bool = False) -> Expansion:
    """With `exact`, the information is minus the Hessian. Without, it is raised to be positive.

    Minus the Hessian is the scores' outer product, plus the terms' covariance over the nodes with
    these weights: the count that a node expects, less the count that the rows attribute to it.
    """
    tables, rows, counts = problem
    mass, f = masses(tables, theta), likelihoods(problem, theta)
    terms = tables.design - matmul(tables.design, mass)[:, None]
    scores = matmul(terms * mass, rows) / f
    products = matmul(scores * counts, scores.T)
    shortfall = mass * (counts.sum() - matmul(rows, counts / f))
    shortfall = jnp.where(exact | (shortfall > 0), shortfall, 0)
    information = products + matmul(terms * shortfall, terms.T)
    return Expansion(f, matmul(scores, counts), products, information)


def estimate_smoothing(
    problem: Problem, initial: Parameters, steps: int, inflation: float
) -> tuple[Parameters, tuple[Array, Array]]:
    """Alternate Newton steps in theta and in the smoothing parameters.

    Their number is fixed, so the result is a smooth function of the data. Each effective parameter
    counts `inflation` times, like `gamma` in R's mgcv. The second result is the log-likelihood and
    the sum of the rows' leverages, by which it would fall if each row were left out in its turn.
    """
    tables, _, counts = problem
    design = _penalty_design(tables)
    prior_mean = jnp.asarray(_PRIOR_MEAN, counts.dtype)
    prior_precision = jnp.asarray(_PRIOR_SD, counts.dtype) ** -2

    def step(parameters: Parameters, _: None) -> tuple[Parameters, tuple[Array, Array]]:
        theta, smoothing = parameters
        p, (f, gradient, products, information) = (
            precisions(tables, smoothing),
            expand(problem, theta),
        )
        root = _inverse_root(_cholesky(information, p))
        covariance = matmul(root, root.T)
        theta += _shortened(tables, matmul(covariance, gradient - p * theta))

        # The marginal likelihood is level in log p_k where p_k theta_k^2 equals the term's share
        # of the effective parameters. The size of the excess is added to the curvature, as damping.
        influence = jnp.eye(len(p), dtype=p.dtype) - p[:, None] * covariance
        excess = inflation * jnp.diag(influence) - p * theta**2
        slope = matmul(design, excess) / 2 - prior_precision * (smoothing - prior_mean)
        curvature = influence * influence.T + jnp.diag(abs(excess))
        curvature = matmul(matmul(design, curvature), design.T) / 2 + jnp.diag(prior_precision)
        smoothing += _solve_2_by_2(curvature, slope)
        leverage = matmul(covariance.ravel(), products.ravel())
        return Parameters(theta, smoothing), (matmul(counts, jnp.log(f)), leverage)

    parameters, (values, leverages) = jax.lax.scan(step, varying(initial, problem), length=steps)
    return parameters, (values[-1], leverages[-1])


class _Ascent(NamedTuple):
    theta: Array
    factor: Array  # the Cholesky factor of the penalised information
    gain: Array  # what the last step promised; NaN if the Hessian was not negative definite
    steps: Array


def maximise(
    problem: Problem, initial: Parameters, tol: float, max_steps: int
) -> tuple[Array, Array]:
    """theta at the penalised maximum, by Newton's method, and what its last step promised."""
    p = precisions(problem.tables, initial.smoothing)
    fixed, fixed_p, theta = jax.lax.stop_gradient((problem, p, initial.theta))
    rounding = 16 * jnp.finfo(p.dtype).eps * fixed.counts.sum()

    def step(state: _Ascent) -> _Ascent:
        theta = state.theta
        f, gradient, _, information = expand(fixed, theta, exact=~jnp.isnan(state.gain))
        factor, gradient = _cholesky(information, fixed_p), gradient - fixed_p * theta
        newton = cho_solve((factor, True), gradient)
        trials = theta + _LENGTHS.astype(p.dtype)[:, None] * _shortened(fixed.tables, newton)
        rises = matmul(jnp.log(likelihoods(fixed, trials) / f), fixed.counts)
        gains = rises - matmul(trials**2 - theta**2, fixed_p) / 2 >= -rounding
        theta = jnp.where(gains.any(), trials[gains.argmax()], theta)
        return _Ascent(theta, factor, matmul(gradient, newton) / 2, state.steps + 1)

    def unfinished(state: _Ascent) -> Array:
        return ~(state.gain <= tol) & (state.steps < max_steps) & jnp.isfinite(state.theta[0])

    state = _Ascent(theta, jnp.diag(fixed_p), jnp.asarray(jnp.inf, p.dtype), jnp.asarray(0))
    theta, factor, gain, _ = jax.lax.while_loop(unfinished, step, varying(state, fixed))

    def gradient(theta: Array) -> Array:
        return jax.grad(log_likelihood, argnums=1)(problem, theta) - p * theta

    covariance = Covariance(_inverse_root(factor).T, jnp.zeros(len(p), bool))
    return differentiable_maximum(gradient, theta, covariance), jnp.where(gain >= 0, gain, jnp.inf)


def _penalty_design(tables: Tables) -> Array:
    """The log-precisions are the level and the growth, both taken at frequency 3, times this."""
    growth = ((tables.frequency / 3) ** _EXPONENT - 1) / _EXPONENT
    return jnp.stack([jnp.ones_like(growth), growth])


def _cholesky(information: Array, precisions: Array) -> Array:
    ridge = 32 * jnp.finfo(information.dtype).eps * jnp.diag(information)  # covers its rounding
    penalised = information + jnp.diag(precisions + ridge)
    return jax.lax.linalg.cholesky(penalised, symmetrize_input=False)


def _inverse_root(factor: Array) -> Array:
    """R, with R @ R.T the inverse of factor @ factor.T."""
    # A few columns at a time: for more, BLAS starts threads, which then idle on a batch's cores.
    size, parts = len(factor), -(-factor.size // 1000)
    columns = -(-size // parts)
    identity = np.eye(parts * columns, size, dtype=factor.dtype).reshape(parts, columns, size)
    factors = jnp.broadcast_to(factor, (parts, size, size))
    rows = jax.lax.linalg.triangular_solve(factors, identity, lower=True, transpose_a=True)
    return rows.reshape(-1, size)[:size]


def _shortened(tables: Tables, step: Array) -> Array:
    change = matmul(step, tables.design)
    return step / jnp.maximum((change.max() - change.min()) / (2 * _LONGEST_STEP), 1)


def _solve_2_by_2(matrix: Array, vector: Array) -> Array:
    (a, b), (_, d) = matrix
    return jnp.stack([d * vector[0] - b * vector[1], a * vector[1] - b * vector[0]]) / (
        a * d - b * b
    )

"""The smooth model: a density whose logits are a penalised series.

    masses = softmax(offset + theta @ design)            one for each node
    f = masses @ rows                                    the likelihood of each row
    maximise  sum_j c_j log f_j - sum_k p_k theta_k^2 / 2

Everything is laid out on the arcsine scale a = (2 / pi) arcsin(sqrt(t)), on which all components
are equally wide. That scale is cut into equal bins, whose midpoints are the nodes. The model has a
logit at each node, and the Bernstein weights are interpolated between the nodes. So the cost of a
fit depends neither on the degree nor, once the rows are binned, on their number.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Scalar, cast, constant, matmul, namespace, varying
from bernjax._core.basis import basis, component_angles, cosines, from_angle
from bernjax._solve.newton import differentiable_maximum, maximise
from bernjax._solve.objective import Objective
from bernjax._solve.penalty import Expansion, Parameters, estimate_smoothing, precisions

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


def bin_lengths(bins: int) -> np.ndarray:
    """Those of the bins, in t."""
    return np.diff(from_angle(np.arange(bins + 1) / bins)[0])


def nodes(bins: int) -> np.ndarray:
    return (np.arange(bins) + 0.5) / bins


def centres(degree: int, bins: int) -> np.ndarray:
    return bins * component_angles(degree + 1) - 0.5


def node_shares(degree: int, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """(bins, degree + 1): how each node shares its mass; and how many components each has."""
    at = centres(degree, bins).clip(0, bins - 1)
    shares = np.maximum(1 - abs(at - np.arange(bins)[:, None]), 0)
    totals = shares.sum(axis=1) + 1e-30  # at a low degree, some nodes have no component
    return shares / totals[:, None], totals


@lru_cache(16)
def tables(degree: int, bins: int = BINS, terms: int = COSINES, even: bool = False) -> Tables:
    """With `even`, the terms that are not symmetric about 1/2 are zero.

    Two end terms come before the cosines: log(t / (1 - t)) and log(t (1 - t)). They span the beta
    densities, whose ends no short series of cosines can follow.
    """
    t, u = from_angle(nodes(bins))
    log_t, log_u = np.log(t + 0.5 / DEGREE), np.log(u + 0.5 / DEGREE)
    ends = np.array([log_t - log_u, log_t + log_u]) / np.sqrt(2)
    design = np.vstack([ends, cosines(terms, nodes(bins))])
    if even:
        design[::2] = 0
    shares, totals = node_shares(degree, bins)
    # A node with no component follows its neighbour, so that no theta can give it mass.
    used = np.flatnonzero(totals > 1e-20)
    design = design[:, used[abs(np.arange(bins)[:, None] - used).argmin(axis=1)]]
    densities = (degree + 1) * shares @ basis(degree + 1, degree, t, u)
    return Tables(
        design=design,
        offset=np.log(totals),
        frequency=np.concatenate([[2.0] * END_TERMS, np.arange(1, terms + 1)]),
        densities=np.where(densities < 1e-30, 0, densities),  # subnormal numbers are slow
        centres=centres(degree, bins),
    )


class Model(NamedTuple):
    """What the smooth fit's programs are specialised to."""

    degree: int = DEGREE
    symmetric: bool = False

    def tables(self, like: AnyArray) -> Tables:
        return cast(tables(self.degree, even=self.symmetric), like.dtype, namespace(like))


_LONGEST_STEP = 3.0  # in a logit: a quadratic model of exp() holds no further


class Problem(NamedTuple):
    tables: Tables
    rows: AnyArray  # (bins, n): the likelihood of each row under each node's components
    counts: AnyArray  # (n,)


def masses(tables: Tables, theta: AnyArray) -> Array:
    logits = tables.offset + matmul(theta, tables.design)
    sizes = namespace(logits).exp(logits - constant(logits.max()))
    return sizes / sizes.sum()


def _centred(tables: Tables, mass: AnyArray) -> AnyArray:
    """(terms, bins): the slopes in theta of the logarithms of the masses."""
    return tables.design - matmul(tables.design, mass)[:, None]


def weights(tables: Tables, theta: AnyArray) -> AnyArray:
    """Those of the Bernstein components, among which each node shares its mass."""
    return _shared_out(tables, masses(tables, theta))


def weight_slopes(tables: Tables, theta: AnyArray) -> AnyArray:
    """(terms, degree + 1): those of the weights, in theta."""
    mass = masses(tables, theta)
    return _shared_out(tables, mass * _centred(tables, mass))


def _shared_out(tables: Tables, mass: AnyArray) -> AnyArray:
    return interpolated(mass / namespace(tables).exp(tables.offset), tables.centres)


def cdf(tables: Tables, theta: AnyArray, positions: AnyArray) -> AnyArray:
    """At positions on the arcsine scale, in bins."""
    densities = matmul(masses(tables, theta), tables.densities)
    parts = np.zeros(1, theta.dtype), densities * bin_lengths(BINS).astype(theta.dtype)
    totals = namespace(densities).concatenate(parts).cumsum()
    return interpolated(totals / totals[-1], positions)


def interpolated(values: AnyArray, positions: AnyArray) -> AnyArray:
    """On a line between the values at whole positions, and level beyond them."""
    positions = positions.clip(0, values.shape[-1] - 1)
    left = positions.astype(int).clip(0, values.shape[-1] - 2)
    share = positions - left
    return (1 - share) * values[..., left] + share * values[..., left + 1]


def likelihoods(problem: Problem, theta: AnyArray) -> Array:
    floor = np.finfo(theta.dtype).tiny ** 0.5  # its reciprocal may be squared
    return matmul(masses(problem.tables, theta), problem.rows) + floor


def log_likelihood(problem: Problem, theta: Array) -> Array:
    return matmul(jnp.log(likelihoods(problem, theta)), problem.counts)


def scores(problem: Problem, theta: AnyArray) -> Array:
    """(terms, n): the gradient of each row's log-likelihood."""
    mass = masses(problem.tables, theta)
    return matmul(_centred(problem.tables, mass) * mass, problem.rows) / likelihoods(problem, theta)


def expand(problem: Problem, theta: AnyArray, exact: bool = False) -> tuple[Array, Expansion]:
    """Each row's likelihood, and the derivatives, in closed form for speed.

    With `exact`, the information is minus the Hessian. Without, it is raised to be positive.
    Minus the Hessian is the scores' outer product, plus the terms' covariance over the nodes with
    these weights: the count that a node expects, less the count that the rows attribute to it.
    """
    tables, rows, counts = problem
    mass, f = masses(tables, theta), likelihoods(problem, theta)
    terms, slopes = _centred(tables, mass), scores(problem, theta)
    products = matmul(slopes * counts, slopes.T)
    shortfall = mass * (counts.sum() - matmul(rows, counts / f))
    shortfall = shortfall if exact else jnp.where(shortfall > 0, shortfall, 0)
    information = products + matmul(terms * shortfall, terms.T)
    value = matmul(counts, namespace(f).log(f))
    return f, Expansion(value, matmul(slopes, counts), products, information)


def smoothed(
    problem: Problem, initial: Parameters, steps: int, inflation: Scalar
) -> tuple[Parameters, tuple[Array, Array]]:
    """`estimate_smoothing` for this model."""
    tables, initial = problem.tables, varying(initial, problem)
    return estimate_smoothing(
        lambda theta: expand(problem, theta)[1],
        partial(_shortened, tables),
        jnp.asarray(tables.frequency),
        initial,
        steps,
        inflation,
    )


def objective(problem: Problem, precisions: Array) -> Objective:
    """The penalised log-likelihood: a term for each row, and then one for each coefficient."""

    def with_penalty(f: Array, theta: Array) -> Array:
        return jnp.concatenate([jnp.log(f), -precisions * theta**2 / 2])

    def derivatives(theta: Array) -> tuple[Array, Array, Array]:
        f, (_, gradient, _, information) = expand(problem, theta, exact=True)
        return (
            with_penalty(f, theta),
            gradient - precisions * theta,
            information + jnp.diag(precisions),
        )

    weights = jnp.concatenate([problem.counts, jnp.ones_like(precisions)])
    return Objective(
        lambda theta: with_penalty(likelihoods(problem, theta), theta),
        weights,
        closed_form=derivatives,
    )


def penalised_maximum(
    problem: Problem, initial: Parameters, tol: Scalar, max_steps: AnyArray | int
) -> tuple[Array, Array]:
    """theta at the maximum, and the gain that the last Newton step promised."""
    p = precisions(jnp.asarray(problem.tables.frequency), initial.smoothing)
    fixed = objective(*jax.lax.stop_gradient((problem, p)))
    point, step, gain, converged, *_ = maximise(
        fixed, jax.lax.stop_gradient(initial.theta), tol, max_steps
    )
    theta = point.params + jnp.where(converged, step, 0)
    theta = differentiable_maximum(objective(problem, p).gradient, theta, point.information)
    return theta, jnp.where(gain >= 0, gain, jnp.inf)


def _shortened(tables: Tables, step: Array) -> Array:
    change = matmul(step, tables.design)
    return step / jnp.maximum((change.max() - change.min()) / (2 * _LONGEST_STEP), 1)

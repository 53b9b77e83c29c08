"""A density on the uniform scale, tabulated so that its cdf and quantiles are cheap.

With t = sigmoid(2 sinh(v)), the range of v is cut into equal panels with four Gauss nodes each. A
table has the mass of each node, with shape (panels, 4, *batch).
"""

import numpy as np
from scipy.special import expit, roots_sh_legendre

from bernjax._distribution.roots import rising_root
from bernjax._distribution.rules import PROBE, OpenRule
from bernjax._runtime.arrays import AnyArray, namespace, special

_PANELS, _REACH = 1024, 3.5
_STEP, (_NODES, _SIZES) = 2 * _REACH / _PANELS, roots_sh_legendre(4)
_V = _STEP * (np.arange(_PANELS)[:, None] + _NODES) - _REACH
_LOGITS, _GAUGE = 2 * np.sinh(_V), 2 * np.cosh(_V) * _STEP * _SIZES
# From a panel's masses to the coefficients of the cubic that is their density.
_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True)) / _SIZES


def nodes(like: AnyArray, batch: int) -> tuple[AnyArray, AnyArray, AnyArray]:
    """t, 1 - t and the sizes in t, with room for `batch` more axes."""
    t, u = expit(_LOGITS), expit(-_LOGITS)
    t, u, sizes = (
        namespace(like).asarray(a, like.dtype)[..., *[None] * batch] for a in (t, u, t * u * _GAUGE)
    )
    return t, u, sizes


def rule(table: AnyArray, points: AnyArray) -> OpenRule:
    """For expectations, given the points in the variable's own units that the nodes stand for."""
    xp, span = namespace(table, points), float(_LOGITS.flat[PROBE] - _LOGITS.flat[0])
    gauge = xp.asarray(_GAUGE, table.dtype).reshape(-1, *[1] * (table.ndim - 2))
    points, masses = (a.reshape(-1, *a.shape[2:]) for a in (points, table))
    return OpenRule(points, masses, gauge, span)


def cdf(table: AnyArray, logit: AnyArray) -> AnyArray:
    return _at(_polynomials(table), namespace(table, logit).arcsinh(logit / 2))[0].clip(0, 1)


def survival(table: AnyArray, logit: AnyArray) -> AnyArray:
    return cdf(table[::-1, ::-1], -logit)


def quantile(table: AnyArray, q: AnyArray) -> tuple[AnyArray, AnyArray]:
    """t and 1 - t."""

    def excess(parameters: tuple, v: AnyArray) -> tuple[AnyArray, AnyArray]:
        value, slope = _at(parameters[0], v)
        return value - parameters[1], slope

    xp, sigmoid = namespace(table, q), special(table, q).expit
    v = rising_root(excess, (_polynomials(table), q), 0 * (q + table[0, 0]), -_REACH, _REACH)
    logit = xp.where(q == 0, -np.inf, xp.where(q == 1, np.inf, 2 * xp.sinh(v)))
    logit = xp.where((q >= 0) & (q <= 1), logit, np.nan)
    return sigmoid(logit), sigmoid(-logit)


def _polynomials(table: AnyArray) -> list[AnyArray]:
    """For each panel, the mass before it and then the coefficients of its density."""
    xp, masses = namespace(table), table.sum(axis=1)
    cubic = xp.einsum("kj,pj...->kp...", xp.asarray(_CUBIC, table.dtype), table)
    return [xp.concatenate([0 * masses[:1], masses[:-1].cumsum(axis=0)]), *cubic]


def _at(polynomials: list[AnyArray], v: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The cdf and its slope in v."""
    xp, batch = namespace(polynomials, v), polynomials[0].shape[1:]
    position = xp.clip((v + _REACH) / _STEP, 0, _PANELS)
    panel = xp.minimum(xp.nan_to_num(position).astype(int), _PANELS - 1)
    index, x = (panel, *np.indices(batch, sparse=True)), position - panel.astype(v.dtype)
    before, a, b, c, d = (xp.asarray(entries)[index] for entries in polynomials)
    value = before + x * (a + x * (b / 2 + x * (c / 3 + x * d / 4)))
    return xp.where(position == _PANELS, 1, value), (a + x * (b + x * (c + x * d))) / _STEP

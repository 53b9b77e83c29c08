"""A density of the logit s, tabulated so that its cdf and quantiles are cheap.

With s = 2 stretch sinh(w), the range of w is cut into equal panels with four Gauss nodes each.
Within a panel the density is the cubic through them.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import roots_sh_legendre

from bernjax._distribution.rules import PROBE, OpenRule
from bernjax._runtime.arrays import AnyArray, constant, namespace, special

from .levels import Level, log_share

# The panels reach a probability of 4e-15. Each is half as wide as the sharpest copula's ridge.
_PANELS, _REACH = 1024, 3.5
_STEP, (_NODES, _SIZES) = 2 * _REACH / _PANELS, roots_sh_legendre(4)
_W = (_STEP * (np.arange(_PANELS)[:, None] + _NODES) - _REACH).ravel()
_LOGITS, _GAUGE = 2 * np.sinh(_W), 2 * np.cosh(_W) * _STEP * np.tile(_SIZES, _PANELS)
_LAST = float(2 * np.sinh(_REACH))
# From a panel's masses to the coefficients of the cubic that is their density.
_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True)) / _SIZES


def stretch_for(logit: AnyArray) -> AnyArray:
    """The stretch with which the panels reach twice as far as this logit. At least 1."""
    return namespace(logit).maximum(constant(2 * abs(logit) / _LAST), 1)


def nodes(stretch: AnyArray, rank: int) -> Level:
    """All the nodes, on an axis before `rank` others."""
    return Level(stretch * _LOGITS.astype(stretch.dtype).reshape(-1, *[1] * rank))


class Panels(NamedTuple):
    stretch: AnyArray
    log_total: AnyArray  # the integral of the density that was tabulated
    shares: AnyArray  # (*batch, panels, 4): of each node in its panel's mass
    log_masses: AnyArray  # (*batch, panels)
    edges: AnyArray  # (*batch, panels + 1): the logit of the cdf at each edge

    @classmethod
    def of(cls, log_density: AnyArray, stretch: AnyArray) -> Self:
        """From a log-density of t at the `nodes`, of shape (nodes, *batch)."""
        xp, batch = namespace(log_density), log_density.shape[1:]
        at, logsumexp = nodes(stretch, len(batch)), special(log_density).logsumexp
        logs = xp.moveaxis(log_density + at.log + at.complement.log + xp.log(stretch), 0, -1)
        logs = (logs + np.log(_GAUGE).astype(logs.dtype)).reshape(*batch, _PANELS, 4)
        masses = logsumexp(logs, axis=-1)
        total = logsumexp(masses, axis=-1)

        def cumulative(masses: AnyArray) -> AnyArray:
            # What lies beyond the last panel is negligible, and is taken to equal that panel.
            return xp.logaddexp.accumulate(xp.concatenate([masses[..., :1], masses], -1), axis=-1)

        edges = cumulative(masses) - cumulative(masses[..., ::-1])[..., ::-1]
        shares = xp.exp(logs - masses[..., None])
        return cls(stretch, total, shares, masses - total[..., None], edges)

    def rule(self, points: AnyArray) -> OpenRule:
        """For expectations, given the points in the variable's own units at the `nodes`."""
        xp, batch = namespace(self, points), np.shape(self.log_total)
        masses = (self.shares * xp.exp(self.log_masses)[..., None]).reshape(*batch, -1)
        points, masses = xp.broadcast_arrays(points, xp.moveaxis(masses, -1, 0))
        gauge = _GAUGE.astype(masses.dtype).reshape(-1, *[1] * len(batch))
        return OpenRule(points, masses, gauge, float(_LOGITS[PROBE] - _LOGITS[0]))

    def logit(self, s: AnyArray) -> AnyArray:
        """The logit of the cdf at a finite s. Beyond the panels it runs parallel to s."""
        xp = namespace(self, s)
        inner = xp.clip(s, -_LAST * self.stretch, _LAST * self.stretch)
        position = (xp.arcsinh(inner / (2 * self.stretch)) + _REACH) / _STEP
        panel = xp.clip(xp.nan_to_num(position).astype(int), 0, _PANELS - 1)
        part = xp.clip(self._within(panel, position - panel.astype(s.dtype))[0], 0, 1)
        log_mass = self._at(self.log_masses, panel)
        before, after = Level(self._at(self.edges, panel)), Level(-self._at(self.edges, panel + 1))
        below = xp.logaddexp(before.log, log_mass + log_share(part))
        above = xp.logaddexp(after.log, log_mass + log_share(1 - part))
        return below - above + (s - inner)

    def quantile(self, logit: AnyArray) -> AnyArray:
        """The inverse of `logit`."""
        xp = namespace(self, logit)
        inner = xp.clip(logit, self.edges[..., 0], self.edges[..., -1])
        panel = xp.zeros(inner.shape, int)
        for half in _PANELS // 2 ** np.arange(1, 11):  # a binary search
            panel = panel + int(half) * (self._at(self.edges, panel + int(half)) <= inner)

        # The share of the panel that lies below the quantile, from the tail that keeps its digits.
        is_low, log_mass = inner < 0, self._at(self.log_masses, panel)
        edge = xp.where(is_low, self._at(self.edges, panel), -self._at(self.edges, panel + 1))
        tail = Level(xp.where(is_low, inner, -inner)).log
        part = -xp.exp(xp.minimum(tail - log_mass, 40)) * xp.expm1(Level(edge).log - tail)
        part = xp.clip(xp.where(is_low, part, 1 - part), 0, 1)
        x = part
        for _ in range(4):  # Newton's steps on a quartic that is nearly a line
            value, slope = self._within(panel, x)
            x = xp.clip(x - (value - part) / xp.maximum(slope, 0.05), 0, 1)
        w = _STEP * (panel.astype(x.dtype) + x) - _REACH
        return 2 * self.stretch * xp.sinh(w) + (logit - inner)

    def _at(self, table: AnyArray, panel: AnyArray) -> AnyArray:
        batch = np.indices(np.shape(self.log_total), sparse=True)
        return namespace(table, panel).asarray(table)[(*batch, panel)]

    def _within(self, panel: AnyArray, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The share of a panel's mass that lies in its first fraction x, and the slope of that."""
        shares = self._at(self.shares, panel)
        a, b, c, d = ((shares * row).sum(axis=-1) for row in _CUBIC.astype(shares.dtype))
        return x * (a + x * (b / 2 + x * (c / 3 + x * d / 4))), a + x * (b + x * (c + x * d))

"""The formulas of loc + scale X, for a continuous X whose own parameters cannot take the change."""

import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, in_jax, namespace, record

from .formulas import Formulas, OpenRule, Position, Rule


def rescaled(x: Scalar, loc: Scalar, scale: Scalar) -> Scalar:
    """loc + scale * x. An infinite x stays as it is, and has no derivative."""
    if isinstance(x, float) and abs(x) == np.inf:
        return x
    xp, is_open = namespace(x, loc, scale), abs(x) == np.inf
    return plain(xp.where(is_open, x, loc + scale * xp.where(is_open, 0, x)))


def plain(parameter: Scalar) -> Scalar:
    """One concrete number as Python's, which has no say in the dtype of a result."""
    return parameter if in_jax(parameter) or np.ndim(parameter) else float(parameter)


@record
class RescaledFormulas(Formulas):
    inner: Formulas
    loc: Scalar
    scale: Scalar

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.inner.batch_shape, np.shape(self.loc), np.shape(self.scale))

    @property
    def support(self) -> tuple[Scalar, Scalar]:
        low, high = (rescaled(end, self.loc, self.scale) for end in self.inner.support)
        return low, high

    def log_prob(self, at: AnyArray) -> AnyArray:
        return self.inner.log_prob(self._before(at)) - namespace(self).log(self.scale)

    def logit(self, at: AnyArray) -> AnyArray:
        return self.inner.logit(self._before(at))

    def quantile(self, logit: AnyArray) -> AnyArray:
        return self.loc + self.scale * self.inner.quantile(logit)

    def rule(self, short: bool = False) -> Rule | OpenRule:
        rule = self.inner.rule(short).with_axes(len(self.batch_shape))
        points = self.loc + self.scale * rule.points
        return rule._replace(
            points=points, masses=namespace(self).broadcast_to(rule.masses, points.shape)
        )

    def _before(self, x: AnyArray) -> Position:
        xp = namespace(self, x)
        return self.inner.locate(xp.asarray(rescaled(x - self.loc, 0.0, 1 / self.scale)))

"""Points of the uniform scale, carried as logits so that both tails keep their digits."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bernjax._distribution import normal
from bernjax._distribution.tails import NOTHING
from bernjax._runtime.arrays import AnyArray, Scalar, namespace, special

# Logits stop here, 1,400 standard deviations out, so that float32 overflows in no tree of a vine.
FARTHEST = 1e6
_EDGE = 30.0  # the logit for exactly 0 or 1, where a parametric density may have no limit
_LINEAR = -40.0  # below this logarithm, log(1 + x) and 1 - exp(-x) are x to within rounding


class Level:
    """A probability t, with the functions of it that copulas need. Each is worked out once."""

    def __init__(self, logit: AnyArray) -> None:
        self.logit = logit

    @classmethod
    def of(cls, t: AnyArray, edge: float = _EDGE) -> Level:
        xp, at_end = namespace(t), (t <= 0) | (t >= 1)
        inner = xp.where(at_end, 0.5, t)
        logit = xp.log(inner) - xp.log1p(-inner)
        return cls(xp.where(t <= 0, -edge, xp.where(t >= 1, edge, logit)))

    @cached_property
    def t(self) -> AnyArray:
        return special(self.logit).expit(self.logit)

    @cached_property
    def log(self) -> AnyArray:
        return log_sigmoid(self.logit)

    @cached_property
    def log_log(self) -> AnyArray:
        """log(-log t)."""
        return log_softplus(-self.logit)

    @cached_property
    def normal(self) -> AnyArray:
        """The standard normal quantile."""
        return normal.from_logit(self.logit)

    @cached_property
    def complement(self) -> Level:
        """1 - t."""
        return Level(-self.logit)

    def unstacked(self) -> tuple[Level, Level]:
        """The two entries of the first axis. Their normal quantiles are worked out as one."""
        pair = Level(self.logit[0]), Level(self.logit[1])
        pair[0].normal, pair[1].normal = self.normal
        return pair


def softplus(x: AnyArray) -> AnyArray:
    """log(1 + exp(x)). NumPy's `logaddexp` takes four times as long."""
    xp = namespace(x)
    return xp.logaddexp(0, x) if xp is not np else np.maximum(x, 0) + np.log1p(np.exp(-abs(x)))


def log_sigmoid(x: AnyArray) -> AnyArray:
    return -softplus(-x)


def log_softplus(x: AnyArray) -> AnyArray:
    xp = namespace(x)
    kept = xp.maximum(x, _LINEAR)
    return xp.log(softplus(kept)) + (x - kept)


def log_one_minus_exp(log_y: AnyArray) -> AnyArray:
    """log(1 - exp(-y)), given log y."""
    xp = namespace(log_y)
    kept = xp.maximum(log_y, _LINEAR)
    return xp.log(-xp.expm1(-xp.exp(kept))) + (log_y - kept)


def logit_from_log_log(log_log: AnyArray) -> AnyArray:
    """The logit of t, given log(-log t)."""
    return -namespace(log_log).exp(log_log) - log_one_minus_exp(log_log)


def log_share(share: Scalar) -> AnyArray:
    """The logarithm of a number that may be 0."""
    xp, is_zero = namespace(share), share <= 0
    return xp.where(is_zero, NOTHING, xp.log(xp.where(is_zero, 1, share)))

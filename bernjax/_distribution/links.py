"""The three distributions F of a transformation model, with tails that keep their digits."""

import math
from collections.abc import Callable
from typing import NamedTuple

from bernjax._runtime.arrays import AnyArray, namespace

from . import normal
from .tails import log_sigmoid

Function = Callable[[AnyArray], AnyArray]


class Link(NamedTuple):
    log_cdf: Function
    log_survival: Function
    log_hazard: Function
    quantile: Function  # of log(cdf / survival)
    sign: int  # of the coefficients
    ratio: str  # what exp(coefficient) is

    def log_density(self, eta: AnyArray) -> AnyArray:
        return self.log_hazard(eta) + self.log_survival(eta)


def _extreme_log_cdf(eta: AnyArray) -> AnyArray:
    xp = namespace(eta)
    usual = xp.log(-xp.expm1(-xp.exp(xp.clip(eta, -18, 6))))
    return xp.where(eta <= -18, eta - xp.exp(xp.minimum(eta, 0)) / 2, usual)


def _extreme_quantile(logit: AnyArray) -> AnyArray:
    xp = namespace(logit)
    usual = xp.log(xp.logaddexp(0, xp.maximum(logit, -18)))
    return xp.where(logit <= -18, logit - xp.exp(xp.minimum(logit, 0)) / 2, usual)


LINKS = {
    "normal": Link(
        normal.log_cdf,
        lambda eta: normal.log_cdf(-eta),
        lambda eta: -(eta * eta + math.log(2 * math.pi)) / 2 - normal.log_cdf(-eta),
        normal.from_logit,
        -1,
        "",
    ),
    "hazards": Link(
        _extreme_log_cdf,
        lambda eta: -namespace(eta).exp(eta),
        lambda eta: eta,
        _extreme_quantile,
        1,
        "hazard ratio",
    ),
    "odds": Link(
        log_sigmoid,
        lambda eta: log_sigmoid(-eta),
        log_sigmoid,
        lambda logit: logit,
        1,
        "odds ratio",
    ),
}

"""The three distributions F of a transformation model, with tails that keep their digits."""

import math
from collections.abc import Callable
from typing import NamedTuple

from bernjax._runtime.arrays import AnyArray, Flag, namespace

from . import normal
from .tails import log_sigmoid

Function = Callable[[AnyArray], AnyArray]


class Link(NamedTuple):
    log_tail: Callable[[AnyArray, Flag], AnyArray]  # log(1 - F) where the flag is set, else log F
    log_density: Function
    log_hazard: Function
    quantile: Function  # of log(cdf / survival)
    sign: int  # of the coefficients
    ratio: str  # what exp(coefficient) is

    def log_cdf(self, eta: AnyArray) -> AnyArray:
        return self.log_tail(eta, False)

    def log_survival(self, eta: AnyArray) -> AnyArray:
        return self.log_tail(eta, True)


def _normal_log_density(eta: AnyArray) -> AnyArray:
    return -(eta * eta + math.log(2 * math.pi)) / 2


def _extreme_log_tail(eta: AnyArray, is_upper: Flag) -> AnyArray:
    xp = namespace(eta)
    total = xp.exp(xp.where(is_upper, eta, xp.minimum(eta, 6)))  # the cumulative hazard
    is_small = is_upper | (eta <= -18)
    log_cdf = xp.where(is_small, eta - total / 2, xp.log(-xp.expm1(-xp.where(is_small, 1, total))))
    return xp.where(is_upper, -total, log_cdf)


def _extreme_quantile(logit: AnyArray) -> AnyArray:
    xp = namespace(logit)
    usual = xp.log(xp.logaddexp(0, xp.maximum(logit, -18)))
    return xp.where(logit <= -18, logit - xp.exp(xp.minimum(logit, 0)) / 2, usual)


LINKS = {
    "normal": Link(
        lambda eta, is_upper: normal.log_cdf(eta * (1 - 2 * is_upper)),
        _normal_log_density,
        lambda eta: _normal_log_density(eta) - normal.log_cdf(-eta),
        normal.from_logit,
        -1,
        "",
    ),
    "hazards": Link(
        _extreme_log_tail,
        lambda eta: eta - namespace(eta).exp(eta),
        lambda eta: eta,
        _extreme_quantile,
        1,
        "hazard ratio",
    ),
    "odds": Link(
        lambda eta, is_upper: log_sigmoid(eta * (1 - 2 * is_upper)),
        lambda eta: 2 * log_sigmoid(eta) - eta,
        log_sigmoid,
        lambda logit: logit,
        1,
        "odds ratio",
    ),
}

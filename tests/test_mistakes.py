"""Ordinary slips get a message that names the remedy."""

import jax
import numpy as np
import pytest

import bernjax as bj

from .support import beta_sample

X = beta_sample(100)


def fixed():
    return bj.fit(X, (0, 1), degree=3)


MISTAKES = {
    r"lambda d: d.mean\(\)": lambda: fixed().estimate(lambda d: d.mean),
    "not dict": lambda: fixed().estimate(lambda d: {"mean": d.mean()}),
    "compute with `jax.numpy`": lambda: fixed().estimate(lambda d: np.log(d.mean())),
    "`float` or `if`": lambda: fixed().estimate(lambda d: float(d.mean())),
    "closes over a traced": lambda: jax.jit(
        lambda x: bj.fit_batch([[0.1, 0.5]], (0, 1), degree=1).estimate(lambda d: d.prob(x))
    )(0.3),
    "other way round": lambda: bj.Grouped(*np.histogram(X)),
    "for row in counts": lambda: bj.Grouped([0, 1, 2], [[1, 2], [3, 4]]),
    "event flags": lambda: bj.Censored(X, X > 0.3),
    "upper=inf": lambda: bj.Censored(X, 1 * (X > 0.3)),
    "open side as -inf or inf": lambda: bj.fit(bj.Censored([1, 2], [3, np.nan])),
    "sketch = sketch.update": lambda: bj.fit(bj.Sketch((0, 1))),
    r"x\[:, None\]": lambda: bj.Bernstein(np.eye(3)).prob(X),
    "random key first": lambda: bj.Bernstein([1.0]).sample(100),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_message_names_the_remedy(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("method", ["information", "bootstrap"])
def test_an_interval_for_a_weight_after_selection_warns(method):
    fit = bj.fit(X, (0, 1), degree=range(12))
    with pytest.warns(bj.FitWarning, match="another value.*fix the degree"):
        fit.estimate(lambda d: d.weights[1], method=method)


def test_a_pair_of_degrees_is_not_called_a_range():
    with pytest.warns(bj.FitWarning, match="candidates 1 and 5"):
        bj.fit(X, (0, 1), degree=(1, 5))


def test_a_spike_that_drives_the_choice_to_the_top_is_named():
    with pytest.warns(bj.FitWarning, match="30 of 130 values are 0:"):
        fit = bj.fit(np.r_[X, np.zeros(30)], (0, 1), degree=range(40))
    assert fit.status == bj.Status.SPIKE | bj.Status.AT_EDGE

"""The figure behind `Fit.plot`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import one_of
from .._distribution import Bernstein
from .._fitting.options import Options
from .._fitting.outcome import Outcome
from . import panels
from .comparison import compare

_KINDS: tuple[str, ...] = ("density", "cdf", "quantiles", "path")


def draw(
    outcome: Outcome,
    options: Options,
    dist: Bernstein,
    estimate: Callable,
    kind: str | None,
    ax: Any,
) -> Any:
    """Draw one panel, or all four with the density first, and return the figure."""
    pyplot = _pyplot()
    if kind is not None:
        one_of(kind, _KINDS, "kind")
    if ax is not None and not isinstance(ax, pyplot.Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. Pick one, as in ax=axes[0], "
            "or leave it out to get all four panels."
        )
    if np.isnan(outcome.log_likelihood):
        raise ValueError("There is no fitted density to plot. See `status` for the cause.")

    if kind is None and ax is None:
        grid = pyplot.subplots(2, 2, figsize=(10, 7.5), layout="constrained")[1]
        chosen = dict(zip(_KINDS, grid.flat, strict=True))
    else:
        chosen = {kind or "density": ax or pyplot.subplots(layout="constrained")[1]}

    if "path" in chosen:
        panels.path(chosen["path"], outcome, options)
    if kind != "path":
        comparison = compare(outcome.sample, dist)
        if "density" in chosen:
            band = estimate(lambda d: d.prob(comparison.grid))
            panels.density(chosen["density"], comparison, band)
        if "cdf" in chosen:
            panels.cdf(chosen["cdf"], comparison)
        if "quantiles" in chosen:
            panels.quantiles(chosen["quantiles"], comparison)
    return chosen[kind or "density"].figure.figure  # the whole figure, even from a subfigure


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, which could not be imported. Run `pip install matplotlib`, "
            "or install bernjax with its `plot` extra."
        ) from error
    return pyplot

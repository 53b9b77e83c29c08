"""The figure behind `Fit.plot`."""

from typing import TYPE_CHECKING

import numpy as np

from bernjax._distribution import methods
from bernjax._models.density.options import Options
from bernjax._models.density.outcome import Outcome
from bernjax._models.density.uncertainty.intervals import of_methods
from bernjax._models.pyplot import load_pyplot, one_axes
from bernjax._runtime.checks import one_of

from . import panels
from .comparison import compare

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS: tuple[str, ...] = ("density", "cdf", "quantiles", "path")


def draw(
    outcome: Outcome,
    options: Options,
    kind: str | None,
    ax: "Axes | None",
) -> "Figure":
    """Draw one panel, or all four with the density first, and return the figure."""
    pyplot = load_pyplot()
    if kind is not None:
        one_of(kind, _KINDS, "kind")
    if np.isnan(outcome.log_likelihood):
        raise ValueError("There is no fitted density to plot. See `status` for the cause.")

    if kind is None and ax is None:
        grid = pyplot.subplots(2, 2, figsize=(10, 7.5), layout="constrained")[1]
        chosen = dict(zip(_KINDS, grid.flat, strict=True))
    else:
        chosen = {kind or "density": one_axes(ax)}

    if "path" in chosen:
        panels.path(chosen["path"], outcome, options)
    if kind != "path":
        comparison = compare(outcome)
        if "density" in chosen:
            band = of_methods(outcome, options, (methods.prob, comparison.grid))
            panels.density(chosen["density"], comparison, band)
        if "cdf" in chosen:
            panels.cdf(chosen["cdf"], comparison)
        if "quantiles" in chosen:
            panels.quantiles(chosen["quantiles"], comparison)
    return chosen[kind or "density"].figure.figure  # the whole figure, even from a subfigure

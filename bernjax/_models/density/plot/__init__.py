"""The figure behind `Fit.plot`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bernjax._distribution import methods
from bernjax._inference.delta import Estimate
from bernjax._models.density.labels import Labels
from bernjax._models.density.options import Options
from bernjax._models.density.outcome import Outcome
from bernjax._models.density.smooth import errors as smooth
from bernjax._models.density.smooth.outcome import AnyOutcome
from bernjax._models.density.uncertainty.intervals import of_methods
from bernjax._models.pyplot import as_text, load_pyplot, one_axes
from bernjax._runtime.checks import one_of

from . import panels
from .comparison import compare

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_KINDS: tuple[str, ...] = ("density", "cdf", "quantiles", "path")


def draw(
    outcome: AnyOutcome,
    options: Options,
    labels: Labels,
    kind: str | None,
    ax: "Axes | None",
) -> "Figure":
    """Draw one panel, or all of them with the density first, and return the figure."""
    pyplot = load_pyplot()
    if kind is not None:
        one_of(kind, _KINDS, "kind")
    if kind == "path" and options.smooth:
        raise ValueError(
            'A smooth fit tries no other degrees, so it has no "path". Pass kind="cdf".'
        )
    if np.isnan(outcome.weights[0]):
        raise ValueError("There is no fitted density to plot. See `status` for the cause.")

    if kind is None and ax is None:
        top, bottom = (
            (("density",) * 2, _KINDS[1:3]) if options.smooth else (_KINDS[:2], _KINDS[2:])
        )
        mosaic: Any = [list(top), list(bottom)]
        chosen = pyplot.subplot_mosaic(mosaic, figsize=(10, 7.5), layout="constrained")[1]
    else:
        chosen = {kind or "density": one_axes(ax)}

    if "path" in chosen and isinstance(outcome, Outcome):
        panels.path(chosen["path"], outcome, options)
    if kind != "path":
        comparison = compare(outcome, as_text(labels.column or "value"))
        if "density" in chosen:
            panels.density(chosen["density"], comparison, _band(outcome, options, comparison.grid))
        if "cdf" in chosen:
            panels.cdf(chosen["cdf"], comparison)
        if "quantiles" in chosen:
            panels.quantiles(chosen["quantiles"], comparison)
    first = chosen[kind or "density"]
    first.set_title(first.get_title() + as_text(labels.subject))
    return first.figure.figure  # the whole figure, even from a subfigure


def _band(outcome: AnyOutcome, options: Options, grid: np.ndarray) -> Estimate:
    if isinstance(outcome, Outcome):
        return of_methods(outcome, options, (methods.prob, grid))
    return smooth.interval(outcome, options, lambda dist: dist.prob(grid))

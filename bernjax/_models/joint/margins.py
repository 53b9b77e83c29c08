"""The margins of a table: the fit of each column, and its values on the uniform scale."""

import warnings
from typing import Any

import numpy as np
from scipy.special import expit

from bernjax._data.pairs import Distinct, as_cells
from bernjax._data.table import Table
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.dispatch import in_chunks
from bernjax._distribution.joint import margins
from bernjax._distribution.joint.cells import inside
from bernjax._models.density.fit import fit
from bernjax._models.density.result import Fit
from bernjax._runtime.status import FitWarning


def fitted(table: Table, column: int, support: Any, warp: Any) -> tuple[Fit, list[str]]:
    """A column's fit, and its warnings."""
    # Rows that were left out stay in with no weight, so that messages count rows as the user does.
    values, weights = np.full(len(table.kept), table.values[column, 0]), np.zeros(len(table.kept))
    values[table.kept], weights[table.kept] = table.values[column], table.counts
    clusters = None
    if table.clusters is not None:
        clusters = np.zeros(len(table.kept), int)
        clusters[table.kept] = table.clusters
    is_survey = table.sampling == "independent" and not table.weights_are_counts
    try:
        with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
            result = fit(
                values,
                support,
                warp=warp,
                sample_weight=None if (weights == 1).all() else weights,
                sampling="weighted" if is_survey else table.sampling,
                clusters=clusters,
                progress=False,
            )
    except (ValueError, TypeError) as error:
        raise type(error)(f"In column {table.names[column]!r}: {error}") from None
    return result, [str(own.message) for own in caught if own.category is FitWarning]


@np.errstate(all="ignore")
def cells(margin: Bernstein, rows: Distinct, column: int, unit: float) -> np.ndarray:
    """Each value as an interval of the margin's cdf: centres and half-lengths, of shape (2, n).

    A density cannot follow a pile of ties, as at a detection limit, and the dependence would take
    the blame. Where it misses the ties' own steps, the ranks serve in place of the cdf.
    """
    limits = rows.value_cells(column, margin.support)
    logits = in_chunks(lambda margin, x: margins.observed(margin, x)[0], 512, margin, limits)
    smooth, ranked = as_cells(*inside(expit(logits))), rows.rank_cells(column, unit)
    at_end = np.isinf(logits).all(axis=0)  # a lone value there has no level but its rank
    if np.abs(smooth[1] - ranked[1]).max() > max(0.01, rows.size**-0.5):
        return ranked
    return np.where(at_end, ranked, smooth)

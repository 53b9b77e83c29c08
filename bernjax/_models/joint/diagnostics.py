"""What may be wrong with a table or a search, in words that name the columns."""

import numpy as np

from bernjax._data.pairs import Distinct
from bernjax._data.table import Table
from bernjax._distribution.joint.copula import MAX_DEGREE
from bernjax._runtime.columns import listing
from bernjax._runtime.status import Status

from .search import LADDER, Solved

_FEWEST_VALUES = 10
_MOST_COPIES = 10  # a value that is measured finely does not come up this often on average


def of_table(table: Table, rows: Distinct) -> dict[Status, str]:
    found = {}
    if messages := _degenerate(table):
        found[Status.DEGENERATE] = " ".join(messages)
    weights = table.counts[~rows.is_tied[:, rows.of_row].all(axis=0)]
    is_plain = table.sampling == "independent" and table.weights_are_counts
    if is_plain and 2 * len(weights) > len(table.counts) and weights.mean() > _MOST_COPIES:
        found[Status.NOT_INDEPENDENT] = (
            f"The sample weights count each row as {weights.mean():.3g} independent copies on "
            "average, which makes the errors very small. For survey or importance weights, pass "
            'sampling="weighted".'
        )
    return found


def of_search(solved: Solved, candidates: tuple[int, ...] | None) -> dict[Status, str]:
    found, degrees = {}, candidates or LADDER
    if not solved.converged:
        found[Status.NOT_CONVERGED] = (
            f"The fit did not converge: the gap is {solved.gap:.2g}. Try a lower degree."
        )
    if len(degrees) > 1 and solved.degree == degrees[-1]:
        found[Status.AT_EDGE] = (
            f"Degree {solved.degree} is the highest candidate, so the dependence may be sharper "
            f"than the fit. `fit_copula` takes degrees up to {MAX_DEGREE}."
        )
    return found


def _degenerate(table: Table) -> list[str]:
    names, n, messages, kept = table.names, len(table.counts), [], []
    ranks = np.array([np.unique(x, return_inverse=True)[1] for x in table.values])
    for name, rank in zip(names, ranks, strict=True):
        if (distinct := rank.max() + 1) < _FEWEST_VALUES and n >= 3 * distinct:
            messages.append(
                f"Column {name!r} has only {distinct} distinct values, so it is nearly discrete, "
                "and the data do not say what happens between them. Fit each of its groups apart."
            )
    for k, rank in enumerate(ranks):
        if twins := [names[j] for j in kept if n >= 8 and _in_step(ranks[j], rank)]:
            messages.append(_settled(f"The {listing([twins[0], names[k]])} repeat each other"))
        else:
            kept.append(k)
    if len(kept) > 2 and n >= len(kept) + 5:
        involved = [names[kept[k]] for k in _in_a_sum(table.values[kept])]
        if len(involved) > 2:
            what = f"One of the {listing(involved)} is a weighted sum of the others"
            messages.append(_settled(what))
    return messages


def _in_step(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two columns of ranks are equal, or each other's reverse."""
    return bool((first == second).all() or (first == second.max() - second).all())


def _in_a_sum(columns: np.ndarray) -> np.ndarray:
    """The positions of the columns that take part in a linear relation."""
    values, vectors = np.linalg.eigh(np.corrcoef(columns / abs(columns).max(1, keepdims=True)))
    return np.flatnonzero(np.linalg.norm(vectors[:, values < 1e-6], axis=1) > 3e-3)


def _settled(what: str) -> str:
    return f"{what}, so they have no joint density, and the fit only comes near. Leave one out."

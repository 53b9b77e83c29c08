"""Columns that no joint density suits, in words that name them."""

import numpy as np

from bernjax._data.table import Table
from bernjax._runtime.columns import listing

_FEWEST_VALUES = 10


def degenerate(table: Table) -> list[str]:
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

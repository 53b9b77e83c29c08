"""Columns that no joint density suits, in words that name them."""

import numpy as np

from bernjax._data.table import Table
from bernjax._runtime.columns import listing

_FEWEST_VALUES = 10


def degenerate(table: Table) -> list[str]:
    n, messages = len(table.counts), []
    ranks = np.array([np.unique(x, return_inverse=True)[1] for x in table.values])
    for name, rank in zip(table.names, ranks, strict=True):
        if (distinct := rank.max() + 1) < _FEWEST_VALUES and n >= 3 * distinct:
            messages.append(
                f"Column {name!r} has only {distinct} distinct values, so it is nearly discrete, "
                "and the data do not say what happens between them. Fit each of its groups apart."
            )
    kept = []
    for k, rank in enumerate(ranks):
        twins = [
            j
            for j in kept
            if n >= 8 and any((ranks[j] == r).all() for r in (rank, rank.max() - rank))
        ]
        if twins:
            messages.append(
                _settled(
                    f"The {listing([table.names[j] for j in (twins[0], k)])} repeat each other"
                )
            )
        else:
            kept.append(k)
    if len(kept) > 2 and n >= len(kept) + 5:
        values, vectors = np.linalg.eigh(
            np.corrcoef(table.values[kept] / abs(table.values[kept]).max(axis=1, keepdims=True))
        )
        loadings = np.linalg.norm(vectors[:, values < 1e-6], axis=1)
        if (
            len(
                names := [
                    table.names[k] for k, size in zip(kept, loadings, strict=True) if size > 3e-3
                ]
            )
            > 2
        ):
            messages.append(
                _settled(f"One of the {listing(names)} is a weighted sum of the others")
            )
    return messages


def _settled(what: str) -> str:
    return f"{what}, so they have no joint density, and the fit only comes near. Leave one out."

"""The arguments `sampling` and `clusters`, checked once for every model."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray, is_traced
from bernjax._core.checks import one_of
from bernjax._core.frames import is_null, plain_array

SAMPLINGS = ("independent", "weighted", "chain")


def check_sampling(sampling: Any, clusters: Any = None) -> str:
    if one_of(sampling, SAMPLINGS, "sampling") == "chain" and clusters is not None:
        raise ValueError(
            'Pass sampling="chain" or clusters, not both. Clusters already allow any dependence '
            "between their rows, so many short chains can be given as clusters."
        )
    return sampling


def are_counts(weights: AnyArray) -> AnyArray | np.bool_:
    """Whether the weights are whole numbers, but for the rounding of float32 work."""
    return (abs(weights - weights.round()) <= 1e-6 * weights).all()


def cluster_codes(labels: Any, size: int) -> AnyArray:
    """For each of `size` rows, an integer below `size` that rows with equal labels share."""
    is_concrete = not is_traced(labels)
    labels = label_array(labels) if is_concrete else jnp.asarray(labels)
    if labels.shape != (size,):
        raise ValueError(
            f"clusters must have one label for each of the {size} rows, but has shape "
            f"{labels.shape}. Pass the column of labels itself."
        )
    if not is_concrete:
        return jnp.searchsorted(jnp.sort(labels), labels)
    if (missing := missing_labels(labels)).any():
        raise ValueError(
            f"{missing.sum()} of {size} labels in clusters are missing; the first is in row "
            f"{missing.argmax()}. Give each such row a label of its own, or leave it out."
        )
    if labels.dtype == object:  # labels of mixed types cannot be sorted
        seen: dict[object, int] = {}
        codes = np.array([seen.setdefault(label, len(seen)) for label in labels])
    else:
        codes = np.unique(labels, return_inverse=True)[1]
    if not codes.any():
        raise ValueError(
            "All rows are in one cluster, and clustered errors come from the differences between "
            "clusters. Label smaller groups, or leave `clusters` out."
        )
    return codes.astype(np.int32)


def label_array(labels: Any) -> np.ndarray:
    """Concrete labels. Text in a list is kept as objects, or a NaN among it would become "nan"."""
    array = np.asarray(labels := plain_array(labels))
    is_listed_text = array.dtype.kind == "U" and isinstance(labels, list | tuple)
    return np.array(labels, object) if is_listed_text else array


def missing_labels(labels: np.ndarray) -> np.ndarray:
    if labels.dtype != object:
        return labels != labels
    return np.array(list(map(is_null, labels)), bool)

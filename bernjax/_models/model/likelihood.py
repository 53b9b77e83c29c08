"""A user's model and data, as a function of one flat vector of parameters."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from bernjax._inference.delta import indexed_names
from bernjax._inference.newton import Objective
from bernjax._runtime.arrays import AnyArray, record

from .function import Function

PyTree = Any


@dataclass(frozen=True)
class Layout:
    """Where the leaves of a pytree of parameters lie in the flat vector."""

    structure: PyTreeDef  # pyright: ignore[reportInvalidTypeForm]
    shapes: tuple[tuple[int, ...], ...]

    def unravel(self, vector: AnyArray) -> PyTree:
        """Leading axes of `vector` become those of each leaf."""
        leaves, start = [], 0
        for shape in self.shapes:
            entries = vector[..., start : start + math.prod(shape)]
            leaves.append(entries.reshape((*vector.shape[:-1], *shape))[()])
            start += math.prod(shape)
        return self.structure.unflatten(leaves)

    def names(self) -> list[str]:
        """One for each entry, from its path: "peak", "logits[2]", "signal.width"."""
        names = []
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        for (path, _), shape in zip(paths, self.shapes, strict=True):
            stem = "".join(map(_step, path))
            stem = stem[1:] if stem.startswith(".") else f"params{stem}"
            names += indexed_names(stem, shape)
        return names


def _step(key: object) -> str:
    name = jax.tree_util.keystr((key,), simple=True)
    return f"[{name}]" if name.isdigit() else f".{name}"


class Model(NamedTuple):
    log_likelihood: Function
    penalty: Function | None
    layout: Layout
    sampling: str


@record
class Likelihood:
    data: PyTree
    weights: AnyArray | None
    clusters: AnyArray | None
    model: Model = field(metadata={"static": True})

    @property
    def needs_sandwich(self) -> bool:
        return self.model.sampling != "independent" or self.clusters is not None

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def rows(self, params: Array) -> Array:
        """Each row's log-likelihood; 0 if its weight is."""
        data = self.data
        if self.weights is not None:
            # An absent row borrows the data of another, since its own NaN would reach the gradient.
            rows = jnp.where(self.weights > 0, jnp.arange(self.size), self.weights.argmax())
            data = jax.tree.map(lambda column: column[rows], data)
        values = self.model.log_likelihood(self.model.layout.unravel(params), data)
        values = jnp.asarray(values, params.dtype)
        return values if self.weights is None else jnp.where(self.weights > 0, values, 0)

    def penalty(self, params: Array) -> Array:
        if self.model.penalty is None:
            return jnp.zeros((), params.dtype)
        return jnp.asarray(self.model.penalty(self.model.layout.unravel(params)), params.dtype)

    def counts(self, dtype: np.dtype) -> Array:
        return (
            jnp.ones(self.size, dtype) if self.weights is None else jnp.asarray(self.weights, dtype)
        )

    def efficiency(self, dtype: np.dtype) -> Array:
        """What scales the objective, so that a gain of 1/2 is about one standard error.

        Counts are as they should be. Other weights are worth Kish's sum(w)^2 / sum(w^2) rows.
        """
        if self.weights is None or self.model.sampling == "independent":
            return jnp.ones((), dtype)
        weights = jax.lax.stop_gradient(self.counts(dtype))
        shares = weights / weights.max()  # whose squares cannot overflow
        return shares.sum() / jnp.sum(shares**2) / weights.max()

    def objective(self, dtype: np.dtype) -> Objective:
        """A term for each row, and then one for the penalty if there is any."""
        counts, efficiency = self.counts(dtype), self.efficiency(dtype)
        if self.model.penalty is None:
            return Objective(self.rows, efficiency * counts)

        def terms(params: Array) -> Array:
            return jnp.append(self.rows(params), -self.penalty(params))

        return Objective(terms, efficiency * jnp.pad(counts, (0, 1), constant_values=1))

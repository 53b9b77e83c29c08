"""The arguments of `fit_model`, checked and converted."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._inference.clusters import check_sampling, cluster_codes
from bernjax._runtime.arrays import AnyArray, is_traced, precision
from bernjax._runtime.checks import check_counts, real_array, real_or_traced
from bernjax._runtime.columns import named_columns
from bernjax._runtime.frames import is_frame, plain_column, same_rows
from bernjax._runtime.programs import float64, lenient

from .function import Function, traced
from .likelihood import Layout, Likelihood, Model, PyTree


def checked(
    log_likelihood: Any,
    start: Any,
    data: Any,
    sample_weight: Any,
    sampling: Any,
    clusters: Any,
    penalty: Any,
) -> tuple[Likelihood, AnyArray]:
    """The model with its data, and the start as a vector: NumPy's if nothing is traced."""
    check_sampling(sampling, clusters)
    same_rows({"data": data, "sample_weight": sample_weight, "clusters": clusters})
    layout, vector = _parameters(start)
    data, left_out = _numeric(data)
    size = _common_length(data)
    weights = None if sample_weight is None else _weights(sample_weight, size)
    codes = None if clusters is None else cluster_codes(clusters, size)
    if codes is not None and weights is not None and not is_traced(codes, weights):
        cluster_codes(codes[weights > 0], int(np.sum(weights > 0)))  # refuses a single cluster

    is_concrete = not is_traced(vector, data, weights, codes)
    with float64() if is_concrete else lenient():
        vector = vector if is_concrete else jnp.asarray(vector, _dtype(vector, data, weights))
        params = layout.unravel(vector)
        own = _log_likelihood(log_likelihood, params, data, size, left_out)
        model = Model(own, None if penalty is None else _penalty(penalty, params), layout, sampling)
    if is_concrete and any(f and f.digest is None for f in (model.log_likelihood, model.penalty)):
        vector = jnp.asarray(vector, precision(0.0))
    return Likelihood(data, weights, codes, model), vector


def _dtype(*trees: PyTree) -> np.dtype:
    """Parameters are as precise as the traced numbers."""
    leaves = [leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf)]
    return precision([leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)])


def _parameters(start: Any) -> tuple[Layout, AnyArray]:
    leaves, structure = jax.tree.flatten(start)
    leaves = [real_or_traced(leaf, "Each leaf of start") for leaf in leaves]
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves))
    if not sum(leaf.size for leaf in leaves):
        raise ValueError('start has no parameters. Pass their first values, as in {"mean": 0.0}.')
    if is_traced(leaves):
        with lenient():
            return layout, jnp.concatenate([leaf.ravel() for leaf in leaves])
    return layout, np.concatenate([leaf.ravel() for leaf in leaves], dtype=float)


def _is_column(node: object) -> bool:
    """Whether a list or a tuple holds plain numbers, and so is one array and no pytree."""
    if not isinstance(node, list | tuple) or hasattr(node, "_fields") or not node:
        return False
    is_table = isinstance(node, list) and isinstance(node[0], list | tuple)
    return is_table or node[0] is None or isinstance(node[0], numbers.Number | np.generic | str)


def _numeric(data: Any) -> tuple[PyTree, list[str | int]]:
    """Arrays for JAX, with a dict for a frame; and the columns of frames that hold no numbers."""
    left_out = []

    def array(column: Any, name: str) -> AnyArray:
        if is_traced(column):
            return jnp.asarray(column)
        column = plain_column(column)
        values = real_array(column, name)
        if not np.ma.is_masked(column) and (own := np.asarray(column)).dtype.kind in "biu":
            # Labels and flags may serve as indices. In a narrow type, 2 * y - 1 would wrap around.
            return own if own.dtype == bool else own.astype(np.int64, copy=False)
        return values.astype(float, copy=False)

    def convert(path: tuple, node: Any) -> PyTree:
        if not is_frame(node):
            return array(node, f"data{jax.tree_util.keystr(path)}")
        columns = {}
        for name, column in named_columns(node, "data").items():
            try:
                columns[name] = array(column, f"column {name!r}")
            except TypeError:
                left_out.append(name)
        return columns

    return jax.tree.map_with_path(convert, data, is_leaf=_is_column), left_out


def _common_length(data: PyTree) -> int:
    shapes = {
        f"data{jax.tree_util.keystr(path)}": leaf.shape
        for path, leaf in jax.tree.leaves_with_path(data)
    }
    lengths = {shape[:1] for shape in shapes.values()}
    if not lengths or lengths == {(0,)}:
        raise ValueError("There is no data to fit. Pass an array of numbers with at least one row.")
    if len(lengths) > 1 or lengths == {()}:
        found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The arrays in data must share their first axis, the rows, but {found:.400}. Let the "
            "log-likelihood close over anything else, and stack samples with a column of labels."
        )
    return lengths.pop()[0]


def _weights(sample_weight: Any, size: int) -> AnyArray:
    weights = real_or_traced(plain_column(sample_weight), "sample_weight")
    if weights.shape != (size,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but there are {size} rows. Give one weight "
            "for each."
        )
    if not is_traced(weights):
        check_counts(weights, "sample weights")
    return weights


def _log_likelihood(
    call: Any, params: PyTree, data: PyTree, size: int, left_out: list[str | int]
) -> Function:
    try:
        function, result = traced(call, "log_likelihood", params, data)
    except KeyError as error:
        if not (error.args and error.args[0] in left_out):
            raise
        raise TypeError(
            f"The column {error.args[0]!r} holds text or dates, and JAX takes only numbers. Code "
            "it first, as with `pandas.factorize` or `pandas.get_dummies`."
        ) from None
    shape = getattr(result, "shape", None)
    if shape == ():
        raise ValueError(
            f"log_likelihood returned one number, such as a sum, but must return a value for each "
            f"of the {size} rows. Leave out the sum, and pass any prior as `penalty`."
        )
    if shape != (size,):
        found = type(result).__name__ if shape is None else f"shape {shape}"
        raise ValueError(
            f"log_likelihood must return a value for each row, with shape ({size},), not {found}. "
            "Sum over any other axis, and check that no column broadcasts against a row."
        )
    return function


def _penalty(call: Any, params: PyTree) -> Function:
    function, result = traced(call, "penalty", params)
    if getattr(result, "shape", None) != ():
        raise ValueError("penalty must return one number. Sum its terms.")
    return function

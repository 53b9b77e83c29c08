"""A concrete batch: as tables where it can be, and otherwise a sample at a time.

Samples of plain values that are alike in size make a table. One program then reads, checks and fits
each row, by the same code as under a user's `vmap`, and Python sees only whole arrays. Long samples
and other kinds of data are first compressed by NumPy, one by one.
"""

from collections.abc import Callable, Hashable
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray, Flag
from bernjax._core.parallel import across_processes, map_table, progress_bar
from bernjax._core.status import warn
from bernjax._data.batch import Batch, Inputs, Table

from .constraint import InfeasibleError
from .diagnostics import Context, about_batch
from .estimators import Estimator
from .options import Options
from .outcome import Outcome, Part, as_batch

_FEWEST = 64  # in a table. Fewer are fitted long before its program would be compiled.


class _Share(NamedTuple):
    """What one process found. A row of a table that was invalid is in neither."""

    parts: list[Part]
    errors: dict[int, Exception]


def fit_all(
    batch: Batch,
    keys: tuple[Hashable, ...] | None,
    options: Options,
    start: AnyArray | None,
    progress: bool | None,
) -> Outcome:
    """The outcome with a leading axis, after one warning about the rows whose status is not OK."""
    count = len(batch.samples)

    def share(rows: range) -> _Share:
        with progress_bar(progress, len(rows), " samples") as bar:
            return _fit_share(Estimator.of(options), batch, np.array(rows, int), start, bar.update)

    shares = across_processes(count, (batch, start, repr(options)), share)
    errors = {row: error for own in shares for row, error in own.errors.items()}
    is_feasible = np.ones(count, bool)
    is_feasible[[row for row in errors if isinstance(errors[row], InfeasibleError)]] = False
    outcome = as_batch([part for own in shares for part in own.parts], is_feasible, options)

    def reasons(row: int) -> list[str]:
        if row in errors:
            return [str(errors[row])]
        if np.isnan(outcome.weights[row, 0]):
            try:  # a program has only a flag, so the sample is read again for the cause
                Estimator.of(options).read(batch.row(row))
            except (ValueError, TypeError) as error:
                return [str(error)]
        return Context(jax.tree.map(itemgetter(row), outcome).trimmed(), options).messages()

    if np.any(outcome.status):
        warn(about_batch(np.asarray(outcome.status), reasons, keys))
    return outcome


def _fit_share(
    estimator: Estimator,
    batch: Batch,
    rows: np.ndarray,
    start: AnyArray | None,
    done: Callable[[int], object],
) -> _Share:
    parts, left = [], rows
    if start is None and estimator.stages() and estimator.options.steps.values is not None:
        for table in batch.tables(rows, estimator.row_sizes, _FEWEST):
            found, invalid = _fit_table(estimator, table, done)
            left = np.setdiff1d(left, np.concatenate([invalid, *(part.rows for part in found)]))
            parts += found
            done(len(invalid))
    results = estimator.fit_many(lambda k: estimator.read(batch.row(k)), left.tolist(), start, done)
    results = dict(zip(left.tolist(), results, strict=True))
    errors = {row: own for row, own in results.items() if isinstance(own, Exception)}
    if outcomes := {row: own for row, own in results.items() if isinstance(own, Outcome)}:
        parts.append(Part.of(outcomes))
    return _Share(parts, errors)


def _fit_table(
    estimator: Estimator, table: Table, done: Callable[[int], object]
) -> tuple[list[Part], np.ndarray]:
    """The rows that were settled, and the places of those that are invalid."""
    parts, invalid = [], np.zeros(0, int)
    for top in estimator.stages():
        if len(table.rows) < _FEWEST:
            break
        outcome, is_settled = map_table(_fit_row, (estimator, top), (table.inputs,), _FEWEST, done)
        is_valid, is_settled = np.asarray(outcome.sample.valid), np.asarray(is_settled)
        # A float32 value may be outside the support only by its rounding, which `fit` allows.
        # And a row that leaves its density too few values needs room for more masses.
        may_pass = table.were_float32 | estimator.options.has_steps
        invalid = np.r_[invalid, table.rows[~is_valid & ~may_pass]]
        if is_settled.any():
            rows, outcome = jax.tree.map(itemgetter(is_settled), (table.rows, outcome))
            parts.append(Part(rows, outcome.trimmed()))
        done(-int((~is_settled).sum()))  # they will be counted again
        table = jax.tree.map(itemgetter(is_valid & ~is_settled), table)
    return parts, invalid


def _fit_row(stage: tuple[Estimator, int], given: Inputs) -> tuple[Outcome, Flag]:
    estimator, top = stage
    sample, fit = estimator.read(given, is_traced=True), jax.jit(partial(estimator.fit_row, top))
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit, sample))
    outcome, is_settled = jax.lax.cond(sample.valid, fit, lambda _: nothing, sample)
    if sample.tally is None:
        return outcome, is_settled
    # With so few values left, it may get their frequencies, for which a program has no room.
    halves = 1 + estimator.options.steps.discrete
    return outcome, is_settled & ((sample.observations.merged().counts > 0).sum() > 3 * halves)

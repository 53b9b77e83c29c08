"""What a smooth fit produces; and outcomes as one batch, and back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray, Flag, Scalar, is_traced, matmul
from bernjax._core.basis import Degree
from bernjax._core.compiling import float64, lenient
from bernjax._core.status import Status
from bernjax._data.rows import Rows
from bernjax._data.sampling import Design, Groups, Source
from bernjax._distribution.bernstein import unchecked
from bernjax._distribution.scale import Scale, Support, warp_of

from .diagnostics import Diagnostics
from .outcome import Outcome, blank, widened
from .smooth_model import Parameters


class SmoothSample(NamedTuple):
    rows: Rows
    support: Scale  # the given support, until the warp is chosen
    n: Scalar
    design: Design = Design()
    source: Source | None = None  # the rows as they were drawn, if they are not independent
    sketched: Flag = False  # whether `rows` only stand for the data
    groups: Groups | None = None  # if the rows are clustered, or a chain

    def drawn(self) -> Source:
        """Concrete rows to resample or to plot."""
        counts = self.rows.counts
        return self.source or Source(self.rows.as_data(), counts, counts)


class SmoothOutcome(NamedTuple):
    sample: SmoothSample
    parameters: Parameters
    weights: AnyArray
    binned_log_likelihood: Scalar
    gap: Scalar
    converged: Flag
    status: AnyArray | int
    diagnostics: Diagnostics = Diagnostics()

    @property
    def degree(self) -> Degree:
        return np.full(np.shape(self.gap), self.weights.shape[-1] - 1)[()]

    @property
    def log_likelihood(self) -> Scalar:
        """That of one sample's rows. It takes longer than the fit, so it waits to be asked for."""
        rows, scale = self.sample.rows, self.sample.support
        if rows.noise is not None:
            return self.binned_log_likelihood
        dist = unchecked(self.weights, *scale.ends, warp_of(scale))
        if is_traced(self):
            with lenient():
                return matmul(jnp.asarray(rows.counts), dist.log_prob(_observed(rows.filled())))
        with float64():
            return rows.counts @ np.asarray(dist.log_prob(_observed(rows)))

    def trimmed(self) -> "SmoothOutcome":
        """One concrete row of a batch or a trace, without its padding, in float64."""
        outcome = widened(self)
        rows, source = outcome.sample.rows, outcome.sample.source
        if source and outcome.sample.groups is None:  # which would number its rows
            source = source.select(source.counts > 0)
        sample = outcome.sample._replace(rows=rows.select(rows.counts > 0), source=source)
        return outcome._replace(sample=sample)


AnyOutcome = Outcome | SmoothOutcome


def _observed(rows: Rows) -> object:
    return rows.lower if rows.are_values else rows.as_data()


def failed(status: Status, like: SmoothOutcome | None, degree: int) -> SmoothOutcome:
    """The outcome of a row that could not be fitted."""
    none = np.zeros(1)
    sample = SmoothSample(Rows(none, None, None, none), Support(0.0, 0.0, 0.0), 0.0)
    sample = blank(sample if like is None else like.sample)
    sample = sample._replace(support=jax.tree.map(lambda _: np.nan, sample.support))
    weights = np.full(degree + 1, np.nan)
    parameters = Parameters._make([none, none])
    return SmoothOutcome(sample, parameters, weights, np.nan, np.inf, False, int(status))

"""All the work for one concrete sample, from what the user passed to the outcome."""

from typing import Any

import numpy as np

from bernjax._data.sample import Admitted, admit, placed
from bernjax._distribution.foreign import AnyWarp
from bernjax._models.jobs import Work
from bernjax._runtime.arrays import AnyArray, cast
from bernjax._runtime.checks import STRICT

from .constraint import on_unit_scale
from .options import Options
from .outcome import Outcome
from .search import search
from .warps import choose_warp


def fitting(
    data: Any,
    support: Any,
    sample_weight: Any,
    warp: AnyWarp | None,
    start: AnyArray | None,
    options: Options,
) -> Work[Outcome]:
    rows = admit(data, support, sample_weight, options.intake(warp), STRICT)
    return (yield from fit_rows(rows, cast(warp, float, np), start, options))


def fit_rows(
    rows: Admitted, warp: AnyWarp | None, start: AnyArray | None, options: Options
) -> Work[Outcome]:
    if options.warp:
        warp = yield from choose_warp(rows, options)
    sample = placed(rows, warp, STRICT)
    restriction = on_unit_scale(options.constraint, sample.support)
    return (yield from search(sample, restriction, options, start))

"""Whether one regression can be tested against another, and what it gains."""

from bernjax._core.arrays import Flag, namespace, precision, rounding
from bernjax._core.checks import require
from bernjax._errors.ratio import NOT_INDEPENDENT, Gain

from .details import KINDS, Parts


def gain_over(full: Parts, reduced: Parts) -> Gain:
    is_valid = _are_same_likelihood(full, reduced) & _holds_columns(full, reduced)
    first, second = (
        own.baseline.weights.shape[-1] + len(own.coefficients) for own in (full, reduced)
    )
    gain = full.details.log_likelihood - reduced.details.log_likelihood
    return Gain(gain, first - second, False, is_valid)


def _are_same_likelihood(full: Parts, reduced: Parts) -> Flag:
    is_valid: Flag = True
    for _, _, details, description in full, reduced:
        is_sandwich = (details.sizes["effective"] > 0) | (details.sizes["clusters"] > 0)
        is_valid &= require(
            namespace(is_sandwich).logical_not(is_sandwich)
            & (description.sampling == "independent"),
            lambda: NOT_INDEPENDENT,
        )
    ours, theirs = full.baseline.axis, reduced.baseline.axis
    require(
        (full.description.link, ours.low, ours.high)
        == (reduced.description.link, theirs.low, theirs.high),
        lambda: (
            "The regressions have different links or supports, so neither is a special case of "
            "the other. Give both the same, or compare their log-likelihoods on held-out rows."
        ),
    )
    rows = (
        "The regressions are of different responses or rows. Fit both to the same ones. If some "
        'rows lack a value, remove them first: nan_policy="omit" leaves out other rows in each.'
    )
    for kind in ("n", *KINDS, "entered late"):
        is_valid &= require(full.details.sizes[kind] == reduced.details.sizes[kind], lambda: rows)

    first, second = (own.baseline.weights.shape[-1] for own in (full, reduced))
    remedy = f"Fit both with degree={max(first, second)}."
    is_valid &= require(
        full.details.step == reduced.details.step,
        lambda: (
            "One regression chose its degree, and so takes tied responses as intervals, while "
            "the other takes them as exact. Their likelihoods differ for that reason alone. "
            f"{remedy}"
        ),
    )
    is_chosen = full.description.is_selected or reduced.description.is_selected
    require(
        first == second or (first > second and not is_chosen),
        lambda: (
            f"The full regression has degree {first} and the reduced one {second}, so their "
            f"likelihoods differ in the baseline too. {remedy}"
        ),
    )
    gap = abs(ours.loc - theirs.loc) + abs(ours.scale - theirs.scale)
    is_same = gap <= 100 * rounding(precision(gap)) * (abs(ours.loc) + ours.scale)
    is_mixed = full.description.is_selected != reduced.description.is_selected
    return is_valid & require(is_same, lambda: f"{rows} {remedy * is_mixed}".strip())


def _holds_columns(full: Parts, reduced: Parts) -> Flag:
    """A regression keeps no rows, so a column is known by its name and its mean."""
    ours, theirs = full.details.centres, reduced.details.centres[:, None]
    names = [
        {t.name for t in own.description.terms if isinstance(t.name, str)}
        for own in (full, reduced)
    ]
    close = 100 * rounding(precision(ours))
    are_in = namespace(ours, theirs).isclose(ours, theirs, close, close).any(axis=1).all()
    if len(ours) < len(theirs):  # which gets its own words
        return True
    return require(
        are_in & (not names[0] or names[1] <= names[0]),
        lambda: (
            "The reduced regression has a column that the full one lacks, so it may be no "
            "special case of it. Give the full one all the reduced one's columns, and then the "
            "others."
        ),
    )

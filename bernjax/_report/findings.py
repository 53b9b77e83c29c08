"""What may be wrong with a fit: a record for each finding, which gives a status and a warning.

A finding holds arrays, so it passes through `jit` and `vmap`. Python words it afterwards.
"""

import operator
from collections.abc import Callable
from dataclasses import field, replace
from functools import reduce

from bernjax._core.arrays import AnyArray, Flag, record
from bernjax._core.status import Status


@record
class Finding:
    """`words(result, *evidence)` gives the cause and a remedy. It is asked only if `is_found`."""

    status: Status = field(metadata={"static": True})
    words: Callable[..., str] = field(metadata={"static": True})
    is_found: Flag | int
    evidence: tuple = ()

    @classmethod
    def said(cls, status: Status, text: str) -> "Finding":
        """One that a concrete fit has already worded. It is not found if the text is empty."""
        return cls(status, _as_said, bool(text), (text,))


Findings = tuple[Finding, ...]


def status_of(findings: Findings) -> AnyArray | int:
    """The flags of those that were found, as an integer or an array of them."""
    return reduce(operator.or_, (own.status.value * (own.is_found != 0) for own in findings), 0)


def messages(findings: Findings, result: object) -> list[str]:
    """The words for one concrete result."""
    said = (own.words(result, *own.evidence) for own in findings if own.is_found)
    return list(filter(None, said))


def unless(failure: Finding, findings: Findings) -> Findings:
    """A failure leaves only NaN to examine, so where there is one it stands alone."""
    stands = failure.is_found == 0
    return failure, *(replace(own, is_found=stands & (own.is_found != 0)) for own in findings)


def invalid_input(_: object) -> str:
    return "The input was invalid. Fit it alone, outside jit, vmap or grad, to be told why."


def _as_said(_: object, text: str) -> str:
    return text

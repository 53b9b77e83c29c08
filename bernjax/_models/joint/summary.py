"""Fitted copulas and joint densities, in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from bernjax._data.table import Table
from bernjax._distribution.joint import formulas
from bernjax._distribution.joint.copula import Copula
from bernjax._models.density.summary import warp_in_words
from bernjax._models.text import certificate, facts, intervals, report, status_in_words, table

if TYPE_CHECKING:
    from .pair import CopulaFit
    from .table import JointFit


def of_copula(fit: CopulaFit) -> str:
    pairs = fit._pairs
    model = {
        "columns": " and ".join(map(repr, fit.names)) + ", as ranks" * pairs.has_estimated_margins,
        **_rows(fit._table, pairs.size),
        "copula": _mixture(fit.dist),
    }
    method = {
        "degree": f"{fit.degree} ({'chosen' if fit._selects else 'fixed'})",
        "ties": pairs.halves.any() and "values that tie count as the interval that they share",
        **certificate(fit.log_likelihood, fit.gap, fit.converged, pairs.sketched),
        "status": status_in_words(fit.status, fit._warnings.values()),
    }
    strength = intervals(("Kendall's tau", "Spearman's rho"), fit._strength)
    return report(facts(model, "Bernstein copula fit"), strength, facts(method))


def of_joint(fit: JointFit) -> str:
    columns: list[tuple[str, ...]] = [("column", "median", "5%", "95%")]
    shapes = ["margin"]
    for name, margin in zip(fit.names, fit.dist.margins, strict=True):
        columns.append((str(name), *(f"{x:.5g}" for x in margin.icdf([0.5, 0.05, 0.95]).tolist())))
        warp = warp_in_words(margin._warp, margin.support)
        shapes.append(f"degree {margin.degree}{warp and ';'} {warp}")

    pairs, copulas = [("pair | given", "Kendall's tau", "log-likelihood")], ["copula"]
    for name, pair in fit._pairs.items():
        tau = formulas.kendall_tau(pair.dist._mixture)
        pairs.append((str(name), f"{tau:.2f}", f"{pair.log_likelihood:.1f}"))
        copulas.append(_mixture(pair.dist))

    rest = len(fit.dist._vine.edges) - len(fit._pairs)
    converged = sum(bool(part.converged) for part in fit.parts.values())
    method = {
        "independent": rest and f"{rest} pair{'s' * (rest > 1)} of the vine showed no dependence",
        "log-likelihood": f"{fit.log_likelihood:.6f}",
        "converged": f"{converged} of {len(fit.parts)} parts",
        "status": status_in_words(fit.status, fit._messages),
    }
    return report(
        facts(_rows(fit._table, fit._rows.size), "Bernstein joint density fit"),
        _with_words(columns, shapes),
        _with_words(pairs, copulas) if fit._pairs else [],
        facts(method),
    )


def _with_words(rows: list, words: list[str]) -> list[str]:
    return [f"{line}  {text}".rstrip() for line, text in zip(table(*rows), words, strict=True)]


def _rows(rows: Table, size: float) -> dict[str, object]:
    n, omitted = float(rows.counts.sum()), rows.omitted
    worth = f", which show as much detail as {size:.0f} independent ones" * (
        abs(size / n - 1) > 0.05
    )
    if rows.clusters is not None:
        errors = f"allow for {rows.clusters.max() + 1} clusters"
    elif rows.sampling == "chain":
        errors = "allow for a chain"
    else:
        errors = not rows.weights_are_counts and "allow for survey weights"
    return {
        "observations": f"{n:.12g}{worth}",
        "left out": omitted and f"{omitted} row{'s' * (omitted > 1)} with a missing value",
        "errors": errors,
    }


def _mixture(copula: Copula) -> str:
    degree, shares = len(copula.weights) - 1, {}
    for part in copula.parts:
        name = "two clusters" if part.family == "clusters" else part.family.capitalize()
        shares[name] = shares.get(name, 0) + part.share
    own = f"a polynomial of degree {degree}" if degree else "independence"
    shares[own] = 1 - sum(shares.values())
    ranked = sorted(((share, name) for name, share in shares.items()), reverse=True)
    words = ", ".join(f"{share:.0%} {name}" for share, name in ranked if share >= 0.005)
    return words if copula.parts else own

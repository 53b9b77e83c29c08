"""What the summaries of a copula and of a joint density share."""

from bernjax._data.table import Table
from bernjax._distribution.joint.copula import Copula
from bernjax._models.text import table


def with_words(rows: list, words: list[str]) -> list[str]:
    return [f"{line}  {text}".rstrip() for line, text in zip(table(*rows), words, strict=True)]


def about_rows(rows: Table, size: float) -> dict[str, object]:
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


def copula_in_words(copula: Copula) -> str:
    degree, shares = len(copula.weights) - 1, {}
    for part in copula.parts:
        name = "two clusters" if part.family == "clusters" else part.family.capitalize()
        shares[name] = shares.get(name, 0) + part.share
    own = f"a polynomial of degree {degree}" if degree else "independence"
    shares[own] = 1 - sum(shares.values())
    ranked = sorted(((share, name) for name, share in shares.items()), reverse=True)
    words = ", ".join(f"{share:.0%} {name}" for share, name in ranked if share >= 0.005)
    return words if copula.parts else own

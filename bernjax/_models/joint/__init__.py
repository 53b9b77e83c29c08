"""Several variables: a copula for a pair, and a vine of copulas for a table."""

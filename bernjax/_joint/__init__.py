"""`fit_copula` and `fit_joint`: a copula for a pair, and a vine of copulas for a table."""

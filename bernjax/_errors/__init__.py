"""From a log-likelihood to covariances, intervals and profiles, and what every result has."""

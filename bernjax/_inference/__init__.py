"""From a log-likelihood to its maximum, its errors and its intervals. Every model shares these."""

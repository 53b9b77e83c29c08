"""`fit_regression`: P(Y <= y | x) = F(h(y) + x'beta), with a Bernstein polynomial in h."""

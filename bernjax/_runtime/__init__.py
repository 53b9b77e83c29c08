"""How work is run: concrete or traced, in float64, padded, and on every core."""

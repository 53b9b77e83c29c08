"""The density of one variable: its search, its result, its errors and its plot."""

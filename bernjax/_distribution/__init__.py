"""The Bernstein distribution."""

"""Data as users have them, checked and turned into observations on the unit scale."""

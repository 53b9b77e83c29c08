"""The models, and what they share: criteria, statuses, and the running of solvers."""

"""The models, and what they share: criteria, batches, estimates and reports."""

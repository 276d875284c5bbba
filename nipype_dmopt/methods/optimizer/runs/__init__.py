"""The optimizer applied to a run's own design."""

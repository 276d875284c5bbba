"""Search for the order and the pauses of an experiment's trials."""

"""One amplitude for each trial."""

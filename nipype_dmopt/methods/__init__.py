"""The four methods. None imports another."""

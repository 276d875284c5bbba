"""The statistics of each method, in a folder of its own. None imports another."""

"""The response shape, learned from the data (Bai et al. 2010)."""

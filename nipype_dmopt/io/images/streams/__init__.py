"""Bytes and arrays in transit: read ahead, inflated, or kept on disk."""

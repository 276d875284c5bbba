"""Checks of the built image. pytest collects them only by name, as `make container` does."""

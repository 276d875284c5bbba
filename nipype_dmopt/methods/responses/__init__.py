"""Tests of a contrast's whole response across subjects (after Chen et al. 2023)."""

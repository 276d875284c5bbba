"""Optimal designs (Pendse et al. 2010)."""

"""Noise models, the prewhitened fit, and combining runs."""

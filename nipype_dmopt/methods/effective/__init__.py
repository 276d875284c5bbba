"""The effect that a contrast needs in order to be detected (Smith et al. 2007)."""

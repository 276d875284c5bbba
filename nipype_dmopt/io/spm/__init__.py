"""Experiments as SPM describes them, and Nipype after it."""

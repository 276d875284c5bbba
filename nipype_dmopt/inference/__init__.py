"""Tests across subjects: one Welch test, one sign-flip test and one cluster finder."""

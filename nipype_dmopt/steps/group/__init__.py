"""Tests across subjects."""

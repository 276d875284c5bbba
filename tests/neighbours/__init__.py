"""Tests against real programs of the field. They skip where one is absent."""

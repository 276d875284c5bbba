"""Schedules: from a user's rules to events files."""

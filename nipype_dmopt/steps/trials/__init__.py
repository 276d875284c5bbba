"""Single-trial estimates."""

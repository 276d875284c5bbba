"""AdaptiveSPM: learn the response's shape."""

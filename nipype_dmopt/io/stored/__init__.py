"""Our own formats, each defined in one module."""

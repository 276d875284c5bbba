"""Every option, declared once. Flags, traits, validation and sidecars follow from these classes."""

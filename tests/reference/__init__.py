"""Fast tests of the published numbers against outside values."""

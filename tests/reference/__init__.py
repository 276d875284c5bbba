"""Fast tests of the published numbers against outside values. `make mutants` runs these."""

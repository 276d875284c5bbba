"""Design, fit and combine runs."""

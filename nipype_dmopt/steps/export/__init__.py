"""Results in the forms of FSL and SPM."""

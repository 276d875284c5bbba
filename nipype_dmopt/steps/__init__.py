"""The steps of an analysis, from files to files. They know nothing of Nipype."""

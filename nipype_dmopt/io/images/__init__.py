"""NIfTI, CIFTI and GIFTI files, and the series in them."""

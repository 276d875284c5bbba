"""FSL's design files and `.feat` folders."""

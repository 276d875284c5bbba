"""The tests of whole responses, from files to files."""

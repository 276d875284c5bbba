"""The first level as a Python library: data in memory go in, and maps come out."""

from .model import FirstLevelModel

__all__ = ["FirstLevelModel"]

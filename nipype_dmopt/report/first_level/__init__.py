"""The report of one first-level analysis."""

from .page import first_level_page

__all__ = ["first_level_page"]

"""The page of a study's subjects."""

from .page import study_page

__all__ = ["study_page"]

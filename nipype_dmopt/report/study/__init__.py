"""The page of a study's subjects."""

from .page import Overview, study_page

__all__ = ["Overview", "study_page"]

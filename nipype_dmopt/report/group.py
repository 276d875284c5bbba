"""The report of the plain tests across subjects that `dmopt bids ... group` makes.

They are the one-sample tests, and the group nodes of a BIDS Stats Model. The report of `dmopt
group` is in group_analysis.py.
"""

import numpy as np

from ..errors import counted
from ..io.files import FilePath
from ..io.stored.results import Folder
from ..io.stored.summaries import GroupSummary
from .brain import Underlay, map_figure, passing
from .contrast import MOST_CONTRASTS, add_undrawn_contrasts, add_z_map
from .page import Page


def group_page(summary: FilePath, title: str, overview: str | None = None) -> Page:
    """Build the report of a group's `summary` file, with a section for each contrast.

    `overview` is the name of the study's page, beside this one.
    """
    results = Folder(summary, GroupSummary)
    group = results.summary
    masked_space = results.masked_space
    subtitle = f"{counted(group.subjects, 'subject')}, {masked_space.counted()}."
    page = Page(f"Group results: {title}", subtitle, group.warnings)
    if overview:
        page.links = {"Check the subjects first.": overview}
    background = results.read("background")
    underlay = Underlay(masked_space, background)
    for contrast in group.contrasts[:MOST_CONTRASTS]:
        section = add_z_map(page, contrast, results, underlay, group.settings.fdr)
        if section.viewers:  # a viewer cannot be saved as a figure, so slices are drawn too
            z = results.values("z", contrast.label)
            passing_z = np.where(passing(contrast, z, results), z, np.nan)
            section.draw(map_figure, masked_space, passing_z, contrast.name, "z score", background)
    add_undrawn_contrasts(page, [contrast.name for contrast in group.contrasts])
    paragraphs = group.methods or ()
    page.add("Methods", *paragraphs)
    return page

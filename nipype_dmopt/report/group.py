"""The report of tests across subjects."""

import numpy as np

from ..errors import counted
from ..io.files import FilePath
from ..io.stored.results import Folder
from ..io.stored.summaries import GroupSummary
from .brain import Underlay, map_figure, passing
from .contrast import MOST_CONTRASTS, add_z_map, name_the_others
from .page import Page


def group_page(summary: FilePath, title: str, overview: str | None = None) -> Page:
    """`overview` is the name of the study's page, beside this one."""
    results = Folder(summary, GroupSummary)
    group, masked_space, rate = results.summary, results.masked_space, results.summary.settings.fdr
    about = f"{counted(group.subjects, 'subject')}, {masked_space.counted()}."
    page = Page(f"Group results: {title}", about, group.warnings)
    page.links = {"Check the subjects first.": overview} if overview else {}
    ground = Underlay(masked_space, results.read("background"))
    for entry in group.contrasts[:MOST_CONTRASTS]:
        section = add_z_map(page, entry, results, ground, rate)
        if section.viewers:  # which cannot be saved as a figure
            z = results.values("z", entry.label)
            shown = np.where(passing(entry, z, results), z, np.nan)
            section.draw(map_figure, masked_space, shown, entry.name, "z score", ground.background)
    name_the_others(page, [entry.name for entry in group.contrasts])
    page.add("Methods", *group.methods or ())
    return page

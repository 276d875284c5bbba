"""The report of tests across subjects."""

import numpy as np

from ..errors import counted
from ..io.files import FilePath
from ..io.stored.results import Folder
from ..io.stored.summaries import Group
from .brain import Ground
from .contrast import MOST_CONTRASTS, add_z_map, name_the_others
from .methods_text import first_level_sentences, with_references
from .page import Page


def group_page(summary: FilePath, title: str, overview: str | None = None) -> Page:
    """`overview` is the name of the study's page, beside this one."""
    results = Folder(summary, Group)
    group, region, rate = results.summary, results.region, results.summary.settings.fdr
    about = f"{counted(group.subjects, 'subject')}, {region.counted()}."
    page = Page(f"Group results: {title}", about, group.warnings)
    page.links = {"Check the subjects first.": overview} if overview else {}
    ground = Ground(region, np.ones(len(region.locations)))
    for entry in group.contrasts[:MOST_CONTRASTS]:
        add_z_map(page, entry, results, ground, rate)
    name_the_others(page, [entry.name for entry in group.contrasts])
    tested = group.settings.model or (
        f"The {group.subjects} subjects' effects were tested against zero by one-sample t tests "
        f"in nilearn, at a two-sided false discovery rate of {rate:g}."
    )
    first = [
        "The first subject was fitted as follows.",
        *first_level_sentences(group.settings.first_level, 1, group.voxels),
    ]
    page.add("Methods", *with_references([tested, *first]))
    return page

"""The report of tests across subjects."""

import numpy as np

from ..io.files import FilePath
from ..io.stored.results import Folder
from ..io.stored.summaries import Group
from .brain import count_of
from .first_level import MOST_CONTRASTS, add_z_map
from .methods_text import first_level_sentences, with_references
from .page import Page


def group_page(summary: FilePath, title: str) -> Page:
    results = Folder(summary, Group)
    group, region, rate = results.summary, results.region, results.summary.settings.fdr
    about = f"{group.subjects} subjects, {count_of(region)}."
    page = Page(f"Group results: {title}", about, group.warnings)
    for entry in group.contrasts[:MOST_CONTRASTS]:
        z = results.values("z", entry.label)
        shown = (np.abs(z) if entry.kind == "t" else z) >= np.float32(entry.fdr_threshold or np.inf)
        add_z_map(page, entry, results, z, shown, np.ones(len(z)), rate)
    tested = group.settings.model or (
        f"The {group.subjects} subjects' effects were tested against zero by one-sample t tests "
        f"in nilearn, at a two-sided false discovery rate of {rate:g}."
    )
    first = [
        "The first subject was fitted as follows.",
        *first_level_sentences(group.settings.first_level, 1),
    ]
    page.add("Methods", *with_references([tested, *first]))
    return page

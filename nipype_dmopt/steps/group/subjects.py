"""Find subjects' results, and check that they can be tested together."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path

from ...arrays import common
from ...errors import InputError, listing
from ...io.images.bold import require_same_space
from ...io.images.spaces import Region
from ...io.stored.results import Results
from ...io.stored.summaries import SUMMARY
from ...options.base import flag_of

_SHOULD_AGREE = (
    *("method", "hrf", "keep_z", "smoothing_fwhm", "noise_model", "high_pass"),
    *("confound_strategy", "confound_columns", "fd_threshold"),
)


def find_subjects(out: Path, labels: Collection[str]) -> dict[str, list[Results]]:
    """Subjects' combined results, grouped by their entities other than `sub`."""
    groups = defaultdict(list)
    for path in sorted(out.glob(f"sub-*/sub-*_{SUMMARY}")):
        if not labels or path.parent.name.removeprefix("sub-") in labels:
            results = Results(path)
            if results.summary.required_effects is not None:  # a single run's summary has none
                groups[re.sub("^sub-[^_]+_", "", results.prefix)].append(results)
    return groups


def shared_region(subjects: Sequence[Results]) -> Region:
    first = subjects[0]
    for other in subjects:
        require_same_space(
            first.region.space, first.file("mask"), other.region.space, other.file("mask")
        )
    locations = common(subject.region.locations for subject in subjects)
    if not len(locations):
        raise InputError("The subjects share no voxel. Give data in one standard space.")
    return Region(first.region.space, locations)


def disagreements(subjects: Sequence[Results]) -> list[str]:
    """Warnings about how the subjects were fitted; refuses effects in different units."""
    if len({subject.in_percent for subject in subjects}) > 1:
        raise InputError("The subjects were fitted with different --scaling. Fit them alike.")
    tables, notes = [subject.summary.settings.stored() for subject in subjects], []
    for key in _SHOULD_AGREE:
        if len(found := sorted({str(table.get(key)) for table in tables})) > 1:
            notes.append(
                f"The subjects were fitted with different {flag_of(key)}: {listing(found)}."
            )
    return notes + list({s.summary.warning for s in subjects if s.summary.warning})

"""One run with the wrong events is named, and sound runs are not."""

import numpy as np
import pytest

from tests.helpers import Study, read_tsv, write_tsv


@pytest.mark.parametrize("runs", [2, 4])
@pytest.mark.parametrize(
    ("shift", "words"), [(-8, "later"), (4, "4 s earlier"), (-20, "lacks the response")]
)
def test_a_run_with_shifted_onsets(runs, shift, words):
    study = Study(runs, size=2.5)
    table = read_tsv(study.events[1])
    write_tsv(study.events[1], table.assign(onset=table.onset + shift))
    (said,) = [line for line in study.fit().splitlines() if "the rest of the data" in line]
    assert "Run 2 (bold2.nii.gz)" in said and words in said


@pytest.mark.parametrize("size", [0.0, 0.7, 3.0])
def test_runs_that_are_all_late_agree(size):
    assert "the rest of the data" not in Study(3, delay=3.0, size=size).fit()


def test_heavy_censoring_is_warned_of(study):
    for every, is_heavy in ((10, False), (3, True)):
        write_tsv("fd.tsv", {"framewise_displacement": 1.0 * (np.arange(100) % every == 1)})
        flags = "--confounds", "fd.tsv", "--fd-threshold", 0.5, "--confound-strategy", "none"
        assert ("33% of the volumes are censored" in study.fit(*flags)) == is_heavy

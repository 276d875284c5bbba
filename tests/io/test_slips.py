"""Slips in events, covariates and participants."""

from pathlib import Path

import numpy as np
import pytest

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.bids.participants import StudyVariables, participant_values
from nipype_dmopt.io.tables.covariates import read_covariates
from nipype_dmopt.io.tables.slips import without_codes
from tests.helpers import Study, assert_same, read_tsv, write_tsv

LABELS = [f"{number:02}" for number in range(1, 9)]
AGES = [21, 34, 28, 45, 39, 25, 52, 30]


def covariates(paths=(), **columns):
    path = write_tsv("participants.tsv", {"participant_id": LABELS} | columns)
    return read_covariates(path, LABELS, paths=paths)


@pytest.mark.parametrize(
    ("column", "values", "codes"),
    [
        ("age", [21, 34, -9999, 999], ["-9999", "999"]),
        ("age", [21, 80, 99], []),
        ("rt_ms", [400, 1200, 999, 0], ["0"]),
        ("RT", [0.4, 0.7, -1], ["-1"]),
        ("response_time", [-0.2, 0, 0.2], []),
        ("effort", [0, 1, 2], []),
    ],
)
def test_codes_for_a_missing_value(column, values, codes):
    assert without_codes(np.array(values, float), column)[1] == codes


@pytest.mark.parametrize("code", [0, -9999])
def test_a_coded_modulator_is_a_missing_one(code):
    study = Study()
    events = read_tsv(study.events[0])
    times = np.random.default_rng(0).uniform(0.4, 1.2, len(events))
    maps = []
    for missing in (np.nan, code):
        times[::5] = missing
        write_tsv(study.events[0], events.assign(response_time=times))
        maps.append(study.z("--modulators", "response_time", label="aXResponseTime"))
    assert_same(*maps)


def test_a_measure_as_trial_type():
    study = Study()
    events = read_tsv(study.events[0])
    write_tsv(study.events[0], events.assign(trial_type=np.arange(len(events)) * 0.37))
    assert "--modulators" in study.fit()


def test_response_times_on_one_side_of_a_contrast():
    study = Study()
    events = read_tsv(study.events[0])
    times = np.random.default_rng(0).uniform(0.4, 1.2, len(events))
    flags = ["--response-time", "rt", "--contrast", "d=a-b"]
    write_tsv(study.events[0], events.assign(rt=times))
    assert "no response time" not in study.fit(*flags)
    write_tsv(study.events[0], events.assign(rt=np.where(events.trial_type == "a", times, np.nan)))
    assert "Most trials of 'b' have no response time" in study.fit(*flags)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([*AGES[:-1], -9999], "row 8.*the value is -9999"),
        ([*AGES[:-1], 999], "row 8.*999 is a code"),
        (["NA", *"xxxyyyy"], "row 1.*the value is NA"),
        ([f"{age} y" for age in AGES], "'21 y' is not a plain number"),
        ([f"1 {age}0" for age in AGES], "'1 210' is not a plain number"),
        (["21y", *AGES[1:]], "'21y' is not a number"),
    ],
)
def test_covariates_that_are_refused(cells, cause):
    with pytest.raises(InputError, match=cause):
        covariates(value=cells)


def test_covariates_that_are_read():
    values, notes = covariates(**{"Unnamed: 0": range(8)}, drug=["None", "5mg"] * 4, age=AGES)
    assert list(values) == ["drug: 5mg", "age"] and not notes
    assert "'m' and 'M'" in covariates(sex=[*"mmmMffff"])[1][0]
    with pytest.raises(InputError, match="20 covariates for 8 subjects"):
        covariates(**{f"c{number}": AGES for number in range(20)})


@pytest.mark.parametrize("pattern", ["/d/sub-{}_bold.nii", "/d/3/{}/bold.nii", "/d/scan_{}.nii"])
def test_ids_are_found_in_the_paths(pattern):
    values, _ = covariates([pattern.format(label) for label in LABELS[::-1]], age=AGES)
    assert values["age"].tolist() == AGES[::-1]


def test_ids_are_never_matched_to_mere_positions():
    paths = [f"/d/subj{number}.nii" for number in (1, 10, 11, 2, 3, 4, 5, 6)]
    with pytest.raises(InputError, match="--subjects"):
        covariates(paths, age=AGES)


def test_participants():
    columns = {"age": [-999, *AGES[1:]], "group": ["NA", *"xxxyyyy"], "drug": ["None", "x"] * 4}
    write_tsv("participants.tsv", {"participant_id": [f"sub-{k}" for k in LABELS]} | columns)
    study = StudyVariables(Path())
    row = study.of({"sub": "01"})
    assert np.isnan(row["age"]) and row["group"] is None and row["drug"] == "None"
    assert set(study.codes) == {"age", "group"}
    assert participant_values(Path(), "drug", ["01", "02"]) == ["None", "x"]
    with pytest.raises(InputError, match="subject '01'; it has NA"):
        participant_values(Path(), "group", LABELS)

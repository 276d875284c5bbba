"""The columns and the censoring that options choose, from "Confounds" in docs/inputs.md."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.tables.censoring import RowSpan
from nipype_dmopt.io.tables.confound_table import current_name, further_tables
from nipype_dmopt.io.tables.confounds import read_confounds
from nipype_dmopt.options.first_level import ConfoundOptions

VOLUMES = 7
MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
TISSUES = ["csf", "white_matter"]
PATH = "sub-1_task-x_desc-confounds_timeseries.tsv"


def noise(*names, seed=0, rows=VOLUMES):
    values = np.random.default_rng(seed).normal(size=(len(names), rows))
    return dict(zip(names, values, strict=True))


def write(columns, path=PATH):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    Path(path).write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    return path


def write_beside(desc, columns):
    return write(columns, f"sub-1_task-x_desc-{desc}_timeseries.tsv")


def chosen(path=PATH, span=None, **options):
    return read_confounds(path, VOLUMES, ConfoundOptions(**options), span)


def assert_columns(confounds, expected):
    assert list(confounds.columns) == list(expected)
    assert_allclose(list(confounds.columns.values()), list(expected.values()))


def expanded(columns, names):
    """fMRIPrep's expansions: the backward difference, and the squares of both."""
    expansions = {}
    for name in names:
        derivative = np.r_[0, columns[name][1:] - columns[name][:-1]]
        expansions[name] = columns[name]
        expansions[f"{name}_derivative1"] = derivative
        expansions[f"{name}_power2"] = columns[name] ** 2
        expansions[f"{name}_derivative1_power2"] = derivative**2
    return expansions


@pytest.mark.parametrize(
    ("strategy", "with_expansions", "plain"),
    [
        ("none", [], []),
        ("motion", [], MOTION),
        ("motion24", MOTION, []),
        ("simple", MOTION, TISSUES),
        ("full", [*MOTION, *TISSUES, "global_signal"], []),
        ("auto", [], []),
    ],
)
def test_a_strategy_has_the_manuals_columns_and_then_the_users(strategy, with_expansions, plain):
    columns = noise("other", *MOTION, *TISSUES, "global_signal", "t_comp_cor_00")
    confounds = chosen(write(columns), confound_strategy=strategy, confound_columns=("tCompCor*",))
    expected = expanded(columns, with_expansions)
    expected |= {name: columns[name] for name in [*plain, "t_comp_cor_00"]}
    assert_columns(confounds, expected)
    assert confounds.available == list(columns)
    assert (confounds.unmatched, confounds.notes, confounds.has_drift) == ([], [], False)


def test_by_default_a_table_gives_its_motion_or_else_every_series():
    assert list(chosen(write(noise("csf", *MOTION))).columns) == MOTION
    series = noise("csf", "trans_x", "rmse_of_mine")
    marks = {"non_steady_state_outlier00": np.eye(VOLUMES)[0]}
    confounds = chosen(write({"index": range(VOLUMES)} | series | marks))
    assert_columns(confounds, series)
    assert (confounds.displacement, confounds.notes) == (None, [])


def test_tedanas_summaries_and_a_column_without_a_name_are_no_confounds():
    confounds = chosen(write(noise("", "rmse_mean", "ICA_03", "rmse_percentile25")))
    assert (list(confounds.columns), confounds.unmatched) == (["ICA_03"], [])
    (note,) = confounds.notes
    assert note.startswith(f"{PATH} is tedana's") and "no motion parameters" in note


def test_a_strategy_must_find_its_columns_but_a_users_request_is_only_listed():
    write(noise(*MOTION, "csf"))
    with pytest.raises(InputError, match=f"{PATH} has no .*'white_matter'.*'simple'.* 'trans_x'"):
        chosen(confound_strategy="simple")
    lacking = ("pulse_power2", "dvars*", "csf_power3")
    confounds = chosen(confound_columns=(*lacking, "csf"))
    assert (list(confounds.columns), confounds.unmatched) == (["csf"], list(lacking))


@pytest.mark.parametrize(("n_combined", "n_used"), [(8, 6), (6, 6), (5, 5)])
def test_compcor_takes_the_first_six_components_of_the_combined_mask(n_combined, n_used):
    components = [f"a_comp_cor_{number}" for number in range(5, 7 + n_combined)]
    write(noise(*components[::-1], "a_comp_cor_x", "cosine00", "cosine01", "pulse", *MOTION))
    masks = {name: {"Mask": "combined"} for name in components[:-2]}
    masks |= {components[0]: {"Mask": "CSF"}, components[2]: {"Mask": "WM"}, "Sources": ["x"]}
    Path(PATH).with_suffix(".json").write_text(json.dumps(masks))
    confounds = chosen(confound_strategy="compcor", confound_columns=("pulse",))
    used = [components[1], *components[3:]][:n_used]
    assert list(confounds.columns) == [*MOTION, *used, "cosine00", "cosine01", "pulse"]
    assert ["only 5 of the 6" in note for note in confounds.notes] == [True] * (6 - n_used)
    assert confounds.has_drift
    confounds.drop_drift()
    assert list(confounds.columns) == [*MOTION, *used, "pulse"]


def test_a_short_run_needs_no_cosines_for_compcor():
    write(noise(*MOTION, "a_comp_cor_00"))
    confounds = chosen(confound_strategy="compcor", confound_columns=("csf",))
    assert list(confounds.columns) == [*MOTION, "a_comp_cor_00"]
    assert confounds.unmatched == ["csf"]


@pytest.mark.parametrize(
    ("old", "new"), [("Cosine07", "cosine07"), ("aCompCor*", "a_comp_cor_*"), ("CSF2", "CSF2")]
)
def test_early_fmripreps_names_keep_their_numbers(old, new):
    assert current_name(old) == new


def test_a_first_gap_is_zero_in_a_derivative_and_the_mean_in_a_displacement():
    later = [0.3, 0.1, 0.8, 0.2, 0.4, 0.6]
    write({name: ["n/a", *later] for name in ("csf_Derivative1", "FD", "std_dvars")})
    expected = {"csf_Derivative1": [0, *later], "FD": [0.4, *later], "std_dvars": [0.4, *later]}
    assert_columns(chosen(), expected)


@pytest.mark.parametrize(("name", "row"), [("csf", 1), ("dvars", 2), ("dvars", 7)])
def test_any_other_gap_is_refused_where_its_column_is_used(name, row):
    columns = noise(name, "framewise_displacement", "pulse")
    columns[name][row - 1] = np.nan
    columns["framewise_displacement"][3] = np.nan
    if name == "dvars":
        columns[name][0] = np.nan
    write(columns)
    assert chosen(confound_columns=("pulse",)).displacement is None
    place = rf"row {row} \(line {row + 1}\), column '{name}'"
    with pytest.raises(InputError, match=rf"{place}.*\. Fill it in, or leave this confound out\."):
        chosen(confound_columns=(name,))


CENSORING = {
    "framewise_displacement": [0.9, 0.36, 0.35, 0.1, 0.1, 0.1, 0.7],
    "std_dvars": [3.1, 1.1, 1.0, 1.7, 1.8, 1.0, 2.9],
    "non_steady_state_outlier00": [1, 0, 0, 0, 0, 0, 0],
    "non_steady_state_outlier01": [0, 0, 1, 0, 0, 0, 0],
}


@pytest.mark.parametrize(
    ("options", "spikes", "unsteady"),
    [
        ({}, [], [0, 2]),
        ({"fd_threshold": 0.35}, [1, 6], [0, 2]),
        ({"dvars_threshold": 1.7, "dummy_scans": 0}, [4, 6], []),
        ({"fd_threshold": 0.35, "dvars_threshold": 1.7}, [1, 4, 6], [0, 2]),
    ],
)
def test_volumes_above_a_threshold_are_censored_but_not_the_first(options, spikes, unsteady):
    confounds = chosen(write(CENSORING), **options)
    assert np.flatnonzero(confounds.spikes).tolist() == spikes
    assert np.flatnonzero(confounds.unsteady).tolist() == unsteady
    assert np.flatnonzero(confounds.censored).tolist() == sorted(spikes + unsteady)
    assert_allclose(confounds.displacement, CENSORING["framewise_displacement"])
    assert confounds.notes == []


def test_a_threshold_needs_its_column():
    with pytest.raises(InputError, match="has no column 'std_dvars'"):
        chosen(write(noise(*MOTION)), dvars_threshold=1.7)


def test_a_doubt_about_the_unit_is_voiced_only_where_it_decides_the_censoring():
    write(noise(*MOTION))
    assert chosen().notes == []
    assert chosen(fd_threshold=0.5, motion_format="hcp").notes == []
    (note,) = chosen(fd_threshold=0.5).notes
    assert note.startswith(PATH) and "read as radians" in note and "--motion-format" in note


def test_afnis_censor_file_as_confounds_censors_unless_its_column_is_asked_for():
    Path("censor.1D").write_text("1\n1\n0\n1\n1\n0\n1\n")
    confounds = chosen("censor.1D")
    assert (np.flatnonzero(confounds.spikes).tolist(), confounds.columns) == ([2, 5], {})
    as_a_column = chosen("censor.1D", confound_columns=("column_1",))
    assert_columns(as_a_column, {"column_1": [1, 1, 0, 1, 1, 0, 1]})
    assert not as_a_column.censored.any()


@pytest.mark.parametrize(
    ("stored_names", "names"),
    [
        (["pulse", *MOTION], ["pulse", *MOTION]),
        (list("uvwxyz"), list("uvwxyz")),
        (None, ["R1"]),
        (["u", "u", "v"], ["R1", "R2", "R3"]),
    ],
)
def test_all_of_spms_regressors_are_used_under_their_names(stored_names, names):
    columns = noise(*names)
    content = {"R": np.transpose(list(columns.values()))}
    if stored_names:
        content["names"] = np.array(stored_names, object)  # a cell array
    savemat("regressors.mat", content)
    assert_columns(chosen("regressors.mat"), columns)


def test_spms_six_columns_without_names_are_motion():
    motion = np.transpose(list(noise(*MOTION).values())) * np.repeat([0.2, 0.004], 3)
    savemat("regressors.mat", {"R": motion})
    assert_columns(chosen("regressors.mat"), dict(zip(MOTION, motion.T, strict=True)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({"X": np.ones((7, 2))}, " needs a matrix R"),
        ({"R": np.c_[[1, 2, 3, 4, 5, 6, np.nan]]}, r", row 7 \(line 7\), column 'R1'"),
    ],
)
def test_a_mat_file_without_a_whole_matrix_is_refused(content, cause):
    savemat("regressors.mat", content)
    with pytest.raises(InputError, match=f"regressors.mat{cause}"):
        chosen("regressors.mat")


def test_a_mat_file_over_the_limit_is_not_read():
    with open("huge.mat", "wb") as file:
        file.truncate(20_000_001)
    with pytest.raises(InputError, match="huge.mat.* over the limit of 20,000,000"):
        chosen("huge.mat")


def test_further_tables_are_the_same_scans_series_that_are_not_of_regions():
    endings = [
        "desc-rejected_timeseries",
        "desc-physio_regressors",
        "desc-ICA_mixing",
        "timeseries",
        *(f"{entity}-a_desc-{entity}_timeseries" for entity in ("seg", "atlas", "space")),
    ]
    for ending in endings:
        Path(f"sub-1_task-x_{ending}.tsv").touch()
    paths = further_tables(write(noise("csf")))
    assert {desc: path.name for desc, path in paths.items()} == {
        "rejected": "sub-1_task-x_desc-rejected_timeseries.tsv",
        "physio": "sub-1_task-x_desc-physio_regressors.tsv",
    }


def test_extra_tables_add_all_their_series_under_names_that_are_free():
    main = noise("csf", "a_csf", rows=9)
    first = noise("csf", "ICA", seed=1, rows=9)
    second = noise("ICA", seed=2, rows=9)
    write(main)
    write_beside("a", {"index": range(9)} | first)
    write_beside("b", second)
    options = {"confound_strategy": "none", "extra_confounds": ("desc-a", "b", "a")}
    confounds = chosen(span=RowSpan(before=2, total=9), **options)
    expected = {"a_csf_": first["csf"], "ICA": first["ICA"], "b_ICA": second["ICA"]}
    assert_columns(confounds, {name: values[2:] for name, values in expected.items()})


def test_a_table_that_goes_unused_is_named_and_one_that_is_absent_is_refused():
    write(noise("csf"))
    unused = write_beside("rejected", noise("ICA"))
    (note,) = chosen().notes
    assert unused in note and "--extra-confounds rejected" in note
    assert chosen(extra_confounds=("rejected",)).notes == []
    assert chosen(confound_strategy="none").notes == []
    assert chosen(confound_columns=("csf",)).notes == []
    with pytest.raises(InputError, match=f"no desc-physio .* {PATH}.*'rejected'") as refusal:
        chosen(extra_confounds=("physio",))
    assert refusal.value.code == 66


def test_single_columns_of_further_tables_can_be_named_and_the_main_table_comes_first():
    main = noise("csf", "pulse_1", rows=9)
    further = noise("csf", "pulse_2", "ICA_0", "ICA_1", seed=1, rows=9)
    write(main)
    write_beside("broken", noise("ICA_0", rows=4))
    write_beside("rejected", further)
    names = ("csf_power2", "pulse_*", "ICA_*")
    confounds = chosen(span=RowSpan(before=2, total=9), confound_columns=names)
    expected = {"csf_power2": main["csf"] ** 2, "pulse_1": main["pulse_1"]}
    expected |= {name: further[name] for name in ("ICA_0", "ICA_1")}
    assert_columns(confounds, {name: values[2:] for name, values in expected.items()})

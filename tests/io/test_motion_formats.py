"""The order and unit of each program's motion parameters, from "Motion" in docs/inputs.md."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.io.tables.confound_table import open_confounds
from nipype_dmopt.io.tables.motion import FORMATS, format_by_size

NAMES = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
STEPS = np.random.default_rng(0).normal(size=(9, 6)) * np.repeat([0.2, 0.004], 3)
SPM = np.cumsum(STEPS, axis=0)
FSL = SPM[:, [3, 4, 5, 0, 1, 2]]
HCP = np.hstack([SPM[:, :3], np.degrees(SPM[:, 3:])])
AFNI = HCP[:, [5, 3, 4, 2, 0, 1]]
DIFFERENCES = np.diff(HCP, axis=0, prepend=HCP[:1])
COUNTED = np.column_stack([np.arange(4, 13), AFNI, np.full((9, 3), 17.3)])
DISPLACEMENT = np.abs(STEPS[1:]) @ [1, 1, 1, 50, 50, 50]  # Power et al. (2012)
HEADER = " ".join(NAMES)
AFNI_HEADER = "roll pitch yaw dS dL dP"


def opened(name, values, header="", motion_format="auto"):
    np.savetxt(name, values, header=header, comments="")
    return open_confounds(name, len(values), motion_format=motion_format)


@pytest.mark.parametrize(
    ("name", "values", "header", "stated", "doubt"),
    [
        ("rp_run.txt", SPM, "", "auto", None),
        ("run.PAR", FSL, "", "auto", None),
        ("run.1D", AFNI, "", "auto", None),
        ("counted.txt", COUNTED, "", "auto", None),
        ("counted.par", COUNTED[:, :9], "", "auto", None),
        ("Movement_Regressors.txt", HCP, "", "auto", None),
        ("rp_stated.txt", FSL, "", "fsl", None),
        ("plain.txt", SPM, "", "auto", None),
        ("plain.txt", FSL, "", "auto", "read as three rotations in radians and three transl"),
        ("plain.txt", HCP, "", "auto", "translations in mm and three rotations in degrees."),
        ("plain.txt", np.hstack([HCP, DIFFERENCES]), "", "auto", "rotations in degrees."),
        ("named.txt", SPM, HEADER, "auto", None),
        ("named.txt", SPM, "X Y Z RotX RotY RotZ", "auto", None),
        ("named.txt", HCP, HEADER, "hcp", None),
        ("named.1D", HCP, HEADER, "auto", None),
        ("named.txt", AFNI, AFNI_HEADER, "auto", None),
        ("named.txt", SPM[:, [5, 3, 4, 2, 0, 1]], AFNI_HEADER, "spm", None),
        ("commented.txt", AFNI, f"# {AFNI_HEADER}", "auto", None),
        ("commented.txt", FSL, "# rot_x, rot_y, rot_z; trans_x,trans_y,trans_z", "auto", None),
        ("commented.par", FSL, "# six words that are no header", "auto", None),
        ("commented.par", FSL, f"# the columns: {HEADER}", "auto", None),
        ("both.txt", SPM, f"# {AFNI_HEADER}\n{HEADER}", "auto", None),
    ],
)
def test_every_form_gives_the_same_translations_and_displacement(
    name, values, header, stated, doubt
):
    table = opened(name, values, header, stated)
    assert_allclose([table.values(name) for name in NAMES[:3]], SPM[:, :3].T)
    rotations = np.array([table.values(name) for name in NAMES[3:]])
    if table.in_degrees:
        rotations = np.radians(rotations)
    assert_allclose(rotations, SPM[:, 3:].T)
    assert_allclose(table.values("framewise_displacement"), [DISPLACEMENT.mean(), *DISPLACEMENT])
    if doubt:
        assert doubt in table.doubt
    else:
        assert table.doubt is None


def test_named_rotations_as_large_as_degrees_are_doubted_unless_the_table_has_its_own_fd():
    table = opened("named.txt", HCP, HEADER)
    assert not table.in_degrees
    assert table.doubt.startswith("Its rotations were read as radians")
    with_fd = opened("named.txt", np.c_[HCP, np.ones(9)], f"{HEADER} framewise_displacement")
    assert with_fd.doubt is None


@pytest.mark.parametrize(
    ("shift", "turn", "expected"),
    [
        (0.3, 0.3 * 7.5, ("spm", False)),
        (0.3, 0.3 * 7.6, ("hcp", True)),
        (0.3, 0.3 * 378, ("hcp", True)),
        (0.3, 0.3 * 379, ("fsl", True)),
        (0.02, 0.49, ("spm", True)),
        (0.02, 0.51, ("hcp", True)),
        (0.0, 0.9, ("spm", False)),
    ],
)
def test_a_format_is_judged_by_how_far_the_scalp_usually_turns_beside_its_shift(
    shift, turn, expected
):
    """Degrees look 57 times too large, and the limit is midway, at √57. FSL's is 50 times that."""
    shares = np.array([0.2, -0.3, 0.5])
    step = np.r_[shift * shares, turn / 50 * shares]
    steps = np.outer(step, [0, 1, -1, 1, 1, 1])
    steps[[0, 4], [4, 5]] = 30  # single jerks, which must not count
    assert format_by_size(np.cumsum(steps, axis=1)) == expected


def test_a_format_says_its_order_and_its_unit():
    assert str(FORMATS["afni"]) == "three rotations in degrees and three translations in mm"


def with_misfit(share):
    """HCP's twelve columns, whose last six are off by this share of their SD."""
    errors = np.resize([1.0, -1.0], DIFFERENCES.shape)
    return np.hstack([HCP, DIFFERENCES + share * DIFFERENCES[1:].std() * errors])


@pytest.mark.parametrize(
    ("name", "values", "is_motion"),
    [
        ("x.txt", with_misfit(0.099), True),
        ("x.txt", with_misfit(0.101), False),
        ("Movement_Regressors_dt.txt", with_misfit(3.0), True),
        ("x.txt", with_misfit(0)[:3], True),
        ("x.txt", COUNTED[:3], True),
        ("x.txt", COUNTED[:2], False),
        ("x.txt", COUNTED[::2], False),
        ("x.txt", COUNTED[:, :8], False),
        ("rp_x.txt", SPM[:, :5], False),
    ],
)
def test_a_wider_table_is_motion_only_if_it_counts_volumes_or_has_differences(
    name, values, is_motion
):
    table = opened(name, values)
    assert table.has_motion == is_motion
    if not is_motion:
        assert_allclose([table.values(name) for name in table.names], values.T)


def test_hcps_differences_are_the_derivatives_and_columns_keep_their_numbers_too():
    values = with_misfit(0.05)
    table = opened("Movement_Regressors.txt", values)
    assert table.names == NAMES + [f"{name}_derivative1" for name in NAMES]
    assert_allclose(table.values("rot_x_derivative1"), values[:, 9])
    assert_allclose(table.values("column_3"), values[:, 2])
    assert table.matching("column_1?") == [f"{name}_derivative1" for name in NAMES[3:]]
    assert table.matching("*_z") == ["trans_z", "rot_z"]


def test_the_counts_and_fits_of_a_dfile_are_left_out():
    table = opened("dfile.r01", COUNTED)
    assert table.names == ["rot_z", "rot_x", "rot_y", "trans_z", "trans_x", "trans_y"]


def test_deeppreps_names_become_fmripreps_unless_those_are_taken():
    values = np.column_stack([AFNI, STEPS[:, :4]])
    table = opened("deepprep.txt", values, f"{AFNI_HEADER} dL_d WB vent csf")
    assert table.names[6:] == ["trans_x_derivative1", "global_signal", "vent", "csf"]
    assert_allclose(table.values("WB"), STEPS[:, 1])


def test_afnis_headings_beside_fmripreps_change_nothing():
    table = opened("both.txt", np.hstack([SPM, AFNI]), f"{HEADER} {AFNI_HEADER}")
    assert_allclose(table.values("framewise_displacement")[1:], DISPLACEMENT)


def test_a_comment_with_tabs_is_the_header_whatever_its_words():
    Path("cpac.1D").write_text("# C-PAC\n# Grey Matter \tCSF\n0.5\t7\n1.5\t3\n")
    table = open_confounds("cpac.1D", 2)
    assert table.names == ["Grey Matter", "csf"]
    assert table.values("csf").tolist() == [7, 3]

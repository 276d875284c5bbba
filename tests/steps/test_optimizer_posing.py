"""From the files and options of `dmopt optimize` to its candidates and constraints."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.errors import ExitCode, InputError
from nipype_dmopt.methods.optimizer import ready
from nipype_dmopt.model.families import double_gammas, half_cosines
from nipype_dmopt.options.optimizer import CandidateOptions, SolverOptions
from nipype_dmopt.steps.optimizer.pose import PosedProblem, constraints_of, pose
from tests.helpers import write_tsv
from tests.methods.optimizer_cases import VOLUMES, awkward_arrays, awkward_candidates

FIXED = awkward_arrays()["designs"][0, :, :2]
BASE = {"drift": [7, 5, 6, 2, 3], "task": [1, 2, 4, 9, 8], "motion": [0, 3, 1, 1, 5]}


def test_a_file_gives_the_candidates_and_leaves_the_constraints():
    arrays = awkward_arrays(n_contrasts=2)
    np.savez("candidates.npz", **arrays, fixed=FIXED)
    problem = pose("candidates.npz", CandidateOptions())
    for name in ("designs", "snr", "weights", "phi"):
        assert_allclose(getattr(problem.candidates, name), arrays[name])
    assert_allclose(problem.candidates.contrasts, arrays["contrast"])
    assert list(problem.arrays) == ["fixed"]
    assert problem.times is None


def test_a_refusal_of_candidates_names_their_file():
    np.savez("candidates.npz", **awkward_arrays() | {"phi": 3})
    with pytest.raises(InputError, match="^candidates.npz: 'phi'"):
        pose("candidates.npz", CandidateOptions())


def test_a_ramp_is_shifted_over_the_whole_range_as_in_the_papers_study():
    problem = pose(None, CandidateOptions(ramp=(13, 3, 5), shifts=(-1, 2), candidate_snr=2.3))
    base = ready.ramp_design(13, 3, 5)
    designs = [ready.ramp_design(13, start, 5) for start in (2, 3, 4, 5)]
    expected = ready.signed_candidates(np.array(designs), base, 2.3)
    assert_allclose(problem.candidates.signals, expected.signals, atol=1e-12)
    assert_allclose(problem.arrays["fixed"], base)


@pytest.mark.parametrize(
    ("column", "order", "shifted"),
    [
        (None, ["drift", "task", "motion"], [[7, 7, 5, 6, 2], [7, 7, 7, 5, 6]]),
        ("task", ["task", "drift", "motion"], [[1, 1, 2, 4, 9], [1, 1, 1, 2, 4]]),
    ],
)
def test_the_shifted_column_of_a_base_design_comes_first_and_is_measured(column, order, shifted):
    path = str(write_tsv("base.tsv", BASE))
    options = CandidateOptions(
        base_design=path, shift_column=column, shifts=(1, 2), candidate_snr=2.3
    )
    problem = pose(None, options)
    assert_allclose(problem.candidates.signals.T / 2.3, shifted)
    assert_allclose(problem.candidates.targets, 2.3)
    assert_allclose(problem.arrays["fixed"].T, [BASE[name] for name in order])


@pytest.mark.parametrize(
    ("name", "family", "start", "stop"),
    [("half-cosine", half_cosines, 0, 26), ("double-gamma", double_gammas, -7, 37)],
)
def test_a_named_family_is_sampled_ten_times_a_second(name, family, start, stop):
    problem = pose(None, CandidateOptions(family=name, candidate_snr=2.3))
    samples = family().curve(problem.times)
    assert_allclose(problem.times, np.arange(10 * start, 10 * stop + 1) / 10, atol=1e-12)
    assert_allclose(problem.candidates.signals[:, :200], 2.3 * samples / samples.max(axis=0))
    assert problem.arrays == {}


def test_a_table_of_responses_gives_the_candidates_of_a_basis():
    times = np.linspace(0, 20, 201)
    curves = {"early": np.sin(times / 5), "late": 3 * np.sin(times / 9)}
    path = str(write_tsv("family.tsv", {"time": times, **curves}))
    problem = pose(None, CandidateOptions(family_table=path))
    expected = [curve / curve.max() for curve in curves.values()]
    assert_allclose(problem.candidates.signals.T[:2], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("path", "options", "words"),
    [
        (None, {}, "^Give one of --candidates"),
        ("candidates.npz", {"family": "half-cosine"}, "^Give one of --candidates"),
        (None, {"ramp": (13, 3, 5)}, "^--base-design and --ramp need --shifts MIN MAX"),
    ],
)
def test_just_one_whole_source_of_candidates_is_needed(path, options, words):
    with pytest.raises(InputError, match=words) as refusal:
        pose(path, CandidateOptions(**options))
    assert refusal.value.code == ExitCode.USAGE


def test_a_column_that_the_base_design_lacks_is_refused_with_those_it_has():
    path = str(write_tsv("base.tsv", BASE))
    with pytest.raises(InputError, match="base.tsv has no column 'x'.*'drift', 'task', 'motion'"):
        pose(None, CandidateOptions(base_design=path, shift_column="x", shifts=(1, 2)))


# Constraints


def constraints_from(arrays, n_contrasts=1, **options):
    problem = PosedProblem(awkward_candidates(n_contrasts=n_contrasts), arrays)
    return constraints_of(problem, SolverOptions(**options))


@pytest.mark.parametrize(
    ("arrays", "mixing", "fixed", "fewest"),
    [
        ({}, np.zeros((4, 0)), np.zeros((VOLUMES, 0)), 1),
        ({"fixed": FIXED}, [[1, 0], [0, 1], [0, 0], [0, 0]], FIXED, 2),
        ({"A": [[2], [3], [-1]], "B": FIXED[:, 0]}, [[2], [3], [-1], [0]], FIXED[:, :1], 3),
    ],
)
def test_fixed_columns_come_first_and_a_is_padded_with_zeros(arrays, mixing, fixed, fewest):
    constrain, least = constraints_from(arrays)
    assert_allclose(constrain(4).mixing, np.array(mixing, float), strict=True)
    assert_allclose(constrain(4).fixed, fixed, strict=True)
    assert least == fewest


@pytest.mark.parametrize(
    ("arrays", "options", "rules", "values", "fewest"),
    [
        ({}, {}, np.eye(4), [[1], [0], [0], [0]], 1),
        ({}, {}, np.eye(4), [[1, 0], [0, 1], [0, 0], [0, 0]], 2),
        (
            {},
            {"design_contrast": (1, 2, 3, 4, 5, 6)},
            np.eye(4),
            [[1, 4], [2, 5], [3, 6], [0, 0]],
            3,
        ),
        ({}, {"free_contrast": True}, np.zeros((0, 4)), np.zeros((0, 2)), 2),
        (
            {"C": [[1, 2, 3], [0, 4, 5]], "d": [6, 7]},
            {},
            [[1, 2, 3, 0], [0, 4, 5, 0]],
            [[6], [7]],
            3,
        ),
        ({"C": [[3]], "d": [[6, 7]]}, {}, [[3, 0, 0, 0]], [[6, 7]], 2),
    ],
)
def test_contrasts_are_pinned_free_or_ruled_and_padded(arrays, options, rules, values, fewest):
    constrain, least = constraints_from(arrays, np.shape(values)[1], **options)
    constraints = constrain(4)
    assert_allclose(constraints.rules, np.array(rules, float), strict=True)
    assert_allclose(constraints.values, np.array(values, float), strict=True)
    assert constraints.columns == 4
    assert constraints.fixed.shape == (VOLUMES, 0)
    assert least == fewest


RULE = {"C": [[1, 2]], "d": [[6, 7]]}


@pytest.mark.parametrize(
    ("arrays", "options", "words"),
    [
        ({"A": np.eye(2)}, {}, "^Give 'A' with 'B'"),
        ({"B": FIXED}, {}, "^Give 'A' with 'B'"),
        ({"C": [[1, 2]]}, {}, "'C' with 'd'"),
        ({"d": [[6, 7]]}, {}, "'C' with 'd'"),
        ({"A": np.eye(2), "B": FIXED, "fixed": FIXED}, {}, "not 'fixed' as well"),
        ({"fixed": FIXED[1:]}, {}, "^'fixed' has the shape"),
        ({"A": np.eye(2), "B": FIXED[1:]}, {}, "^'B' has the shape"),
        ({"A": np.eye(3), "B": FIXED}, {}, "^'A' has the shape"),
        (RULE | {"C": [1, 2]}, {}, "^'C' has the shape"),
        (RULE | {"d": [6]}, {}, "^'d' has the shape"),
        ({}, {"design_contrast": (1, 2, 3)}, "needs 2 rows of equal length"),
    ],
)
def test_a_constraint_that_is_incomplete_or_misshapen_is_refused(arrays, options, words):
    with pytest.raises(InputError, match=words):
        constraints_from(arrays, n_contrasts=2, **options)


@pytest.mark.parametrize(("arrays", "weights"), [(RULE, ()), ({}, (1, 2))])
def test_a_free_contrast_cannot_be_constrained_as_well(arrays, weights):
    with pytest.raises(InputError, match="^Give only one of 'C'") as refusal:
        constraints_from(arrays, n_contrasts=2, free_contrast=True, design_contrast=weights)
    assert refusal.value.code == ExitCode.USAGE

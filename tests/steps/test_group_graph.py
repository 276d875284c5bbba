"""Which inputs of a Stats Model's higher nodes meet, and under which design."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.bids.model_node import as_list
from nipype_dmopt.io.bids.participants import StudyVariables
from nipype_dmopt.steps.group.design_checks import response_to_offset, spans
from nipype_dmopt.steps.group.graph import ModelGraph, NodeInput
from tests.cli.test_model_graph import contrast, first, node
from tests.helpers import write_tsv
from tests.io.stats_model_parts import in_bidspms_dialect, read_model

from .made_up_fits import assert_notes

PEOPLE = {
    "participant_id": [*"ABCDE"],
    "age": [-9.0, 4, -2, 12, -5],
    "score": [3, np.nan, 5, 3, 5],
    "arm": ["drug", "sham", "drug", "sham", "sham"],
}
MEAN = node("Dataset", "all", ["contrast"], [1])
DOSE = contrast("dose", ["dose"], [1])
JOINT = contrast("joint", [1, "dose"], [[1, 0], [0, 1]], "F")


def run_inputs(contrasts="a", sub="ABCDE", **labels):
    """One for each combination of the entities' labels."""
    labels = {"sub": sub} | labels
    inputs = []
    for name, *values in product(contrasts, *labels.values()):
        inputs.append(NodeInput(name, dict(zip(labels, values, strict=True))))
    return inputs


def graph_of(inputs, *nodes, run=None, edges=None, people=None, **keywords):
    write_tsv("participants.tsv", PEOPLE | (people or {}))
    write_tsv("sessions.tsv", {"session_id": ["pre", "post"], "dose": [0, 2]})
    model = read_model(run or first(), *nodes, **({"Edges": edges} if edges else {}))
    graph = ModelGraph(model, {"run": inputs}, StudyVariables(Path()), **keywords)
    for higher_node in model.higher:
        graph.add(higher_node)
    return graph


def edge(**allowed):
    lists = {name: as_list(values) for name, values in allowed.items()}
    return {"Source": "run", "Destination": "all", "Filter": lists}


def subjects_of(group):
    return "".join(node_input.entities["sub"] for node_input in group.inputs)


@pytest.mark.parametrize(
    ("group_by", "x", "apart", "expected"),
    [
        ([], [1], (), [{"task": "x"}, {"task": "y"}]),
        ([], ["task"], (), [{}]),
        (["session"], ["task"], (), [{"ses": "pre"}, {"ses": "post"}]),
        ([], ["task"], ["run"], [{"run": "1"}, {"run": "2"}]),
        (["arm"], ["task"], (), [{"byarm": "drug"}, {"byarm": "sham"}]),
    ],
)
def test_subjects_sessions_and_runs_are_pooled_and_other_entities_kept_apart(
    group_by, x, apart, expected
):
    inputs = run_inputs(sub="AB", ses=["pre", "post"], task="xy", run="12")
    graph = graph_of(inputs, node("Dataset", "all", ["contrast", *group_by], x), apart=apart)
    assert [group.entities for group in graph.node_groups] == expected
    assert {len(group.inputs) for group in graph.node_groups} == {16 / len(expected)}


def test_a_node_may_group_by_a_session_and_run_that_no_name_has():
    graph = graph_of(run_inputs(), node("Dataset", "all", ["contrast", "session", "run"], [1]))
    assert [(group.entities, subjects_of(group)) for group in graph.node_groups] == [({}, "ABCDE")]


def test_what_a_node_was_grouped_by_is_a_variable_of_the_next():
    by_score = node("Dataset", "by", ["contrast", "score"], [1])
    graph = graph_of(run_inputs(), by_score, node("Dataset", "all", ["contrast"], ["score"]))
    low, high, across = graph.node_groups
    assert (low.entities, subjects_of(low)) == ({"byscore": "3"}, "AD")
    assert (high.entities, subjects_of(high)) == ({"byscore": "5"}, "CE")
    assert_notes(graph.notes, "'by' leaves out sub-B, who has no 'score'")
    assert [node_input.variables for node_input in across.inputs] == [{"score": 3}, {"score": 5}]
    assert_allclose(across.matrix, [[3], [5]])
    assert across.units == [[0], [1]]
    assert_notes(across.notes, "node 'all' cannot fit a mean: its columns 'score' hold no")
    assert "intercept, and do not add up to one" in across.notes[0]


@pytest.mark.parametrize(
    ("edges", "expected"),
    [
        ([edge(score=["3"])], "AADD"),
        ([edge(score=5.0, run=1)], "CE"),
        ([edge(age=[4.5, -2], run=["run-002"])], "C"),
        ([edge(subject=["sub-B", "E"], run="1")], "BE"),
        ([edge(contrast=["go"], subject="A")], "AA"),
        ([edge(contrast=["trial_type.go"], subject="A")], "AA"),
        ([edge(arm="drug", run=2), edge(score=3, run=2)], "ACD"),
    ],
)
def test_an_edge_passes_the_inputs_that_meet_all_of_its_filter_in_any_spelling(edges, expected):
    inputs = run_inputs(["trial_type.go"], run=["01", "02"])
    (group,) = graph_of(inputs, MEAN, edges=edges).node_groups
    assert subjects_of(group) == expected


def test_an_entity_has_one_spelling_as_a_variable():
    by_run = node("Subject", "all", ["subject", "contrast"], ["run.*"])
    (group,) = graph_of(run_inputs(sub="A", run=["01", "02"]), by_run).node_groups
    assert [output.contrast for output in group.contrasts] == ["a_run.1", "a_run.2"]


@pytest.mark.parametrize(
    ("level", "kind", "row_sizes", "units"),
    [
        ("Dataset", "glm", [2] * 4, [[0, 1], [2, 3]]),
        ("Dataset", "meta", [1] * 8, [[0, 1, 2, 3], [4, 5, 6, 7]]),
        ("Subject", "glm", [1] * 4, [[0], [1], [2], [3]]),
    ],
)
def test_only_a_glm_across_subjects_merges_runs_with_one_design_row(level, kind, row_sizes, units):
    inputs = run_inputs(sub="AB", ses=["pre", "post"], run="12")
    group = graph_of(inputs, node(level, "all", ["contrast"], [1, "dose"], kind)).node_groups[0]
    assert [len(row) for row in group.rows] == row_sizes
    assert group.units == units
    assert list(group.owners) == [number for number, rows in enumerate(units) for _ in rows]
    assert group.inputs == inputs[: sum(row_sizes)]
    doses = [2 * (row[0].entities["ses"] == "post") for row in group.rows]
    assert_allclose(group.matrix, np.column_stack([np.ones(len(doses)), doses]))
    assert group.dof == len(row_sizes) - 2
    assert group.is_across_subjects == (level == "Dataset")


def test_within_a_subject_the_contrasts_of_one_scan_are_a_unit():
    inputs = run_inputs("ab", sub="A", dir=["AP", "PA"])
    (group,) = graph_of(inputs, node("Subject", "all", ["subject"], [1])).node_groups
    assert group.units == [[0, 2], [1, 3]]
    assert not group.notes


INDEPENDENT = "several inputs of one subject for independent, so its p-values may be wrong"
FIXED = "fixed effects, as a meta node or a glm with no residuals is. Its tests speak"


@pytest.mark.parametrize(
    ("x", "kind", "contrasts", "within", "can_spare", "cause"),
    [
        ([1], "glm", [contrast("mean", [1], [1])], [False], True, None),
        ([1, "dose"], "glm", [DOSE], [True], True, None),
        ([1, "dose"], "glm", [DOSE, JOINT], [True, False], False, INDEPENDENT),
        ([1, "dose", "age"], "glm", [contrast("age", ["age"], [1])], [False], False, INDEPENDENT),
        (["subject", "dose"], "glm", [DOSE], [False], False, None),
        ([1, "dose"], "meta", [DOSE], [True], False, FIXED),
    ],
)
def test_how_two_sessions_of_each_subject_are_treated(x, kind, contrasts, within, can_spare, cause):
    higher = node("Dataset", "all", ["contrast"], x, kind, Contrasts=contrasts)
    (group,) = graph_of(run_inputs(ses=["pre", "post"]), higher).node_groups
    assert [group.is_within_units(entry) for entry in group.contrasts.values()] == within
    assert group.can_spare_subjects == can_spare
    assert_notes(group.notes, *filter(None, [cause]))
    assert all("node 'all'" in note for note in group.notes)


def test_two_subjects_make_a_paired_test_and_one_does_not():
    higher = node("Dataset", "all", ["contrast"], ["dose"], Contrasts=[DOSE])
    for subjects in ("A", "AB"):
        (group,) = graph_of(run_inputs(sub=subjects, ses=["pre", "post"]), higher).node_groups
        assert group.is_paired == (subjects == "AB")


@pytest.mark.parametrize(
    ("run", "runs", "is_weighted"),
    [(first(), "12", False), (first(), "1", True), (in_bidspms_dialect(first()), "12", True)],
)
def test_a_glm_is_fixed_effects_without_residuals_or_in_bidspm(run, runs, is_weighted):
    higher = node("Subject", "all", ["subject", "contrast"], [1])
    (group,) = graph_of(run_inputs(sub="A", run=runs), higher, run=run).node_groups
    assert group.weighs_by_variance == is_weighted
    assert not group.can_spare_subjects


@pytest.mark.parametrize(
    ("x", "keywords", "sizes"),
    [
        (["arm"], {}, [2, 3]),
        (["arm"], {"equal_variances": True}, None),
        (["arm", "dose"], {}, None),
        ([1, "age"], {}, None),
    ],
)
def test_independent_subjects_in_groups_have_a_variance_for_each(x, keywords, sizes):
    inputs = run_inputs(ses=["pre", "post"])
    (group,) = graph_of(inputs, node("Dataset", "all", ["contrast"], x), **keywords).node_groups
    groups = group.variance_groups(next(iter(group.contrasts.values())))
    assert (groups is None) == (sizes is None)
    if sizes:
        assert sorted(np.bincount(groups)) == sizes


def test_a_run_node_that_is_not_grouped_by_run_pools_its_runs_first():
    run = first() | {"GroupBy": ["subject"]}
    *pooled, across = graph_of(run_inputs(sub="AB", run="12"), MEAN, run=run).node_groups
    assert [subjects_of(group) for group in pooled] == ["AA", "BB"]
    assert all(group.weighs_by_variance for group in pooled)
    assert across.inputs == [output for group in pooled for output in group.contrasts]


def test_f_tests_are_not_passed_on_and_an_output_has_its_own_contrast():
    change = node("Subject", "change", ["contrast"], [1, "dose"], "meta", Contrasts=[JOINT, DOSE])
    across = graph_of(run_inputs(ses=["pre", "post"]), change, MEAN).node_groups[-1]
    assert subjects_of(across) == "ABCDE"
    assert {node_input.contrast for node_input in across.inputs} == {"a_dose"}
    assert not across.inputs[0].variables


def test_a_subject_who_lacks_a_variable_and_a_contrast_that_cannot_be_made_are_left_out():
    contrasts = [contrast(name, [name], [1]) for name in ("score", "height", "dose", "intercept")]
    higher = node("Dataset", "all", ["contrast"], [1, "score", "dose"], Contrasts=contrasts)
    (group,) = graph_of(run_inputs(ses=["pre"]), higher).node_groups
    assert subjects_of(group) == "ACDE"
    assert_allclose(group.matrix, [[1, 3, 0], [1, 5, 0], [1, 3, 0], [1, 5, 0]])
    assert [output.contrast for output in group.contrasts] == ["a_score", "a"]
    assert list(group.unmade) == ["a_height", "a_dose"]
    assert "because the columns 'dose' are collinear or empty" in str(group.unmade["a_dose"])
    uncentred = "node 'all': contrast 'a' is the effect where 'score' is 0, not the mean"
    assert_notes(group.notes, "'all' leaves out sub-B, who has no 'score'.", uncentred)
    assert 'centre it with the instruction {"Name": "Scale"' in group.notes[1]


def test_a_group_that_cannot_be_fitted_is_named_and_the_others_go_on():
    slope = [contrast("score", ["score"], [1])]
    higher = node("Dataset", "all", ["contrast", "arm"], [1, "score"], Contrasts=slope)
    graph = graph_of(run_inputs(sub="ACD", task="x"), higher)
    assert [subjects_of(group) for group in graph.node_groups] == ["AC"]
    assert_notes(graph.notes, "or empty. So task-x_arm-sham is left out")


@pytest.mark.parametrize(
    ("higher", "edges", "cause"),
    [
        (MEAN, [edge(arm="none")], "gets no inputs. Check .* filters, and that its sources"),
        (MEAN | {"GroupBy": ["height"]}, None, "groups by 'height', and its inputs .* 'age', "),
        (MEAN | {"Model": {"Type": "glm", "X": ["score"]}}, [edge(age=4)], "no input has all"),
        (MEAN | {"DummyContrasts": {"Contrasts": ["b"], "Test": "t"}}, None, "inputs are 'a'"),
        (node("Dataset", "all", ["contrast"], [1, "age"]), [edge(age=4)], "'a' cannot be estim"),
    ],
)
def test_a_node_that_cannot_be_fitted_is_refused(higher, edges, cause):
    with pytest.raises(InputError, match=f"node 'all'.*{cause}"):
        graph_of(run_inputs(), higher, edges=edges)


def test_slips_are_named_in_the_variables_that_a_node_or_its_edges_use():
    slip = ["control", "control", "control", "Control", "patient"]
    people = {"größe": slip, "unused": slip, "score": [3, 4, 5, 3, -9999]}
    higher = node("Dataset", "all", ["contrast"], ["score"])
    edges = [edge(größe="control")]
    graph = graph_of(run_inputs(ses=["pre"]), higher, edges=edges, people=people)
    assert_notes(graph.notes, "of 'größe' look like slips", "in 'score', '-9999'")


def test_slips_are_looked_for_in_each_session():
    Path("sub-A").mkdir()
    moods = {"session_id": ["pre", "post"], "mood": ["happy", "Happy"]}
    write_tsv("sub-A/sub-A_sessions.tsv", moods)
    higher = node("Subject", "all", ["contrast"], ["mood"])
    graph = graph_of(run_inputs(sub="A", ses=["pre", "post"]), higher)
    assert_notes(graph.notes, "of 'mood' look like slips")


def test_what_a_design_spans_and_how_a_contrast_answers_an_offset():
    cells = np.array([[1.0, 0], [1, 0], [0, 1], [0, 1], [0, 1]])
    assert spans(cells, np.ones(5))
    assert not spans(cells, np.array([1, 1.001, 0, 0, 0]))
    weights = np.array([[0.2, 0], [0, -3]])
    assert response_to_offset(cells, weights, np.array([1, 0, 1, 1, 0])) == pytest.approx(2)

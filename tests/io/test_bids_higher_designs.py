"""The designs and contrasts of a Stats Model's higher nodes, worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.bids.higher_design import higher_design
from tests.cli.test_model_graph import contrast, factor, first, node

from .stats_model_parts import in_bidspms_dialect, instruction, read_model

NAN = np.nan
AGES = np.array([21.0, 34, NAN, 45, 39])
PEOPLE = {
    "age": AGES,
    "sex": ["m", "f", "f", None, "m"],
    "site": ["rome", "bern", "oslo", "bern", "bern"],
}
IS_FEMALE = np.array([0, 1, 1, NAN, 0])
SITES = {"site.bern": [0, 1, 0, 1, 1], "site.oslo": [0, 0, 1, 0, 0], "site.rome": [1, 0, 0, 0, 0]}


def dataset_node(x, steps=(), formula=None, *, is_matlab=False, **contrasts):
    content = node("Dataset", "all", ["contrast"], x, steps=steps, **contrasts)
    if formula:
        content["Model"]["Formula"] = formula
    if is_matlab:
        content = in_bidspms_dialect(content)
    return read_model(first(), content).higher[0]


def design_of(higher_node, incoming=("faces",) * 5, **variables):
    rows = []
    for index, name in enumerate(incoming):
        row = {heading: values[index] for heading, values in (PEOPLE | variables).items()}
        rows.append(row | {"contrast": name})
    return higher_design(higher_node, rows)


def assert_columns(design, columns):
    assert design.columns == list(columns)
    assert design.matrix.dtype == float
    for column, expected in zip(design.matrix.T, columns.values(), strict=True):
        assert_allclose(column, expected, atol=1e-12)


def weights_by_name(design):
    return {entry.name: (entry.test, entry.weights.tolist()) for entry in design.contrasts}


@pytest.mark.parametrize(
    ("x", "columns"),
    [
        ([1, "age"], {"intercept": 1, "age": AGES}),
        (["ag*", "age"], {"age": AGES}),
        ([1, "site", "age"], SITES | {"age": AGES}),
        (["site", "sex"], SITES | {"sex.f": IS_FEMALE - 0.5, "sex.m": 0.5 - IS_FEMALE}),
        ([1, "sex.f", "site.*"], {"intercept": 1, "sex.f": IS_FEMALE} | SITES),
    ],
)
def test_the_columns_that_x_names(x, columns):
    assert_columns(design_of(dataset_node(x)), columns)


def test_a_later_factor_is_centred_so_that_the_cell_means_average_its_levels():
    design = design_of(dataset_node(["sex", "site"]))
    centred = {name: np.subtract(values, 1 / 3) for name, values in SITES.items()}
    assert_columns(design, {"sex.f": IS_FEMALE, "sex.m": 1 - IS_FEMALE} | centred)


def test_names_may_hold_dots_and_brackets():
    variables = {"mood.score": AGES, "mood": [*"aabab"], "load[2]": [3, 1, 4, 1, 5]}
    variables["dose"] = ["0.5mg", "1mg", "1mg", "0.5mg", "1mg"]
    design = design_of(dataset_node(["mood.*", "load[2]", "dose.0.5mg"]), **variables)
    columns = {"mood.score": AGES, "load[2]": [3, 1, 4, 1, 5], "dose.0.5mg": [1, 0, 0, 1, 0]}
    assert_columns(design, columns)


def test_each_incoming_contrast_is_a_variable_unless_a_column_has_its_name():
    design = design_of(dataset_node(["faces", "age"]), ["faces", "age", "age", "faces", "age"])
    assert_columns(design, {"faces": [1, 0, 0, 1, 0], "age": AGES})


@pytest.mark.parametrize("is_matlab", [False, True])
def test_a_covariate_is_centred_over_those_who_have_it(is_matlab):
    centre = instruction("Scale", ["age"], Demean=True, Rescale=False, Output=["centred"])
    higher_node = dataset_node(["centred", "age"], [centre], is_matlab=is_matlab)
    design = design_of(higher_node, unknown=[None] * 5)
    assert_columns(design, {"centred": AGES - 34.75, "age": AGES})


def test_a_factors_levels_are_missing_where_it_is():
    design = design_of(dataset_node(["sex.f"], [factor("sex")]))
    assert_columns(design, {"sex.f": IS_FEMALE})


@pytest.mark.parametrize("name", ["iq.site[bern]", "iq.bern"])
def test_a_part_of_a_split_variable_is_zero_elsewhere_also_under_its_drafts_name(name):
    higher_node = dataset_node([name], [instruction("Split", ["iq"], By=["site"])])
    design = design_of(higher_node, iq=[97, 112, 104, 88, 121])
    assert_columns(design, {name: [0, 112, 0, 88, 121]})


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (instruction("Product", ["age", "iq"], Output="x"), {"x": [NAN, 68, NAN, 180, 195]}),
        (instruction("Sum", ["age", "iq"], Output="x"), {"x": [NAN, 36, NAN, 49, 44]}),
        (instruction("And", ["age", "iq"], Output="x"), {"x": [NAN, 1, NAN, 1, 1]}),
        (instruction("Or", ["age", "iq"], Output="x"), {"x": [NAN, 1, NAN, 1, 1]}),
        (instruction("Split", ["age"], By=["site"]), {"age.site[bern]": [0, 34, NAN, 45, 39]}),
        (
            instruction("Split", ["age", "iq"], By=["sex"]),
            {"age.sex[m]": [21, 0, NAN, NAN, 39], "iq.sex[f]": [NAN, 2, 3, NAN, 0]},
        ),
        (
            instruction("Filter", ["iq"], Query="age > 35", By=["age"], Output=["x"]),
            {"x": [NAN, NAN, NAN, 4, 5]},
        ),
    ],
)
def test_a_missing_value_moves_no_other_to_another_subject(step, expected):
    iq = [NAN, 2, 3, 4, 5]
    columns = expected | {"age": AGES, "iq": iq}
    assert_columns(design_of(dataset_node(list(columns), [step]), iq=iq), columns)


def test_variables_that_no_subject_has_together_are_refused():
    higher_node = dataset_node(["x"], [instruction("Sum", ["age", "iq"], Output="x")])
    with pytest.raises(InputError, match="no row has a value in all of age, iq"):
        design_of(higher_node, iq=[NAN, NAN, 3, NAN, NAN])


def test_a_column_whose_name_extends_anothers_keeps_its_own_gaps():
    variables = {"mood": [1, 2, 3, 4, 5], "mood.kind": PEOPLE["sex"], "mood.age": AGES}
    higher_node = dataset_node(["mood.kind.f", "mood.age"], [factor("mood.kind")])
    design = design_of(higher_node, **variables)
    assert_columns(design, {"mood.kind.f": IS_FEMALE, "mood.age": AGES})


@pytest.mark.parametrize("is_matlab", [False, True])
def test_an_instruction_that_fails_is_named_with_its_node(is_matlab):
    higher_node = dataset_node([1], [instruction("Scale", ["site"])], is_matlab=is_matlab)
    with pytest.raises(InputError, match="node 'all'.* 'Scale' failed"):
        design_of(higher_node)


def test_bids_matlab_passes_over_an_input_that_is_absent():
    higher_node = dataset_node(["age"], [instruction("Scale", ["height"])], is_matlab=True)
    assert_columns(design_of(higher_node), {"age": AGES})


def test_a_formula_is_evaluated_on_the_complete_rows():
    design = design_of(dataset_node(["age", "sex"], formula="1 + C(sex) + center(age)"))
    columns = {
        "intercept": [1, 1, NAN, NAN, 1],
        "C(sex)[T.m]": [1, 0, NAN, NAN, 1],
        "center(age)": np.array([21, 34, NAN, NAN, 39]) - 94 / 3,
    }
    assert_columns(design, columns)


@pytest.mark.parametrize(
    ("x", "formula", "cause"),
    [
        ([1, "height"], None, "needs 'height', and has only 'age', 'sex'"),
        (["age.old", "hand.left", "sex.f"], None, "needs 'age.old', 'hand.left', and"),
        (["age"], "1 + height", r"its Formula failed \(Unable to evaluate .*height"),
        (["age"], "log(age)", "its Formula may hold only"),
        (["age"], "age__squared", "its Formula may hold only"),
        (["age"], "age > 30", "its Formula may hold only"),
    ],
)
def test_a_design_that_cannot_be_made_is_refused(x, formula, cause):
    with pytest.raises(InputError, match=f"node 'all':? {cause}"):
        design_of(dataset_node(x, formula=formula))


def test_a_column_is_text_if_half_of_its_values_are_words_and_refused_if_fewer_are():
    higher_node = dataset_node(["dose"])
    design = design_of(higher_node, dose=["1", "low", "2", "low", None])
    assert design.columns == ["dose.1", "dose.2", "dose.low"]
    with pytest.raises(InputError, match="'all'.*'dose' is text.* 'low'. Correct .* Factor"):
        design_of(higher_node, dose=["1", "low", "2", "high", "3"])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("site.oslo", [0, 1, 0, 0]),
        ("oslo", [0, 1, 0, 0]),
        ("C(site)[T.oslo]", [0, 1, 0, 0]),
        ("site[oslo]", [0, 1, 0, 0]),
        *[(mean, [1 / 3, 1 / 3, 1 / 3, 0]) for mean in (1, "1", "intercept", "Intercept")],
    ],
)
def test_a_contrast_may_name_a_level_in_any_spelling_or_the_mean_of_the_levels(term, expected):
    contrasts = [contrast("c", [term, "age"], [1, "-1/4"])]
    (made,) = design_of(dataset_node([1, "site", "age"], Contrasts=contrasts)).contrasts
    assert_allclose(made.weights, [np.add(expected, [0, 0, 0, -0.25])])


def test_a_bare_level_may_hold_a_dot_and_a_columns_name_comes_before_it():
    contrasts = [contrast("c", ["0.5mg", "age"], [2, 3])]
    higher_node = dataset_node(["dose", "age"], Contrasts=contrasts)
    design = design_of(higher_node, dose=["0.5mg", "age", "age", "0.5mg", "age"])
    assert weights_by_name(design) == {"faces_c": ("t", [[2, 0, 3]])}


def test_contrasts_that_cannot_be_made_are_named_and_spare_the_others():
    contrasts = [
        contrast("unclear", ["f", "age"], [1, 1]),
        contrast("empty", ["age", "age"], [1, -1]),
        contrast("short", ["age", "sex.f"], [1]),
        contrast("infinite", ["age"], ["1/0"]),
        contrast("worded", ["age"], ["one"]),
        contrast("both", ["age", "sex.f"], [[1, 0], [0, 2]]),
        contrast("slope", ["age"], [3], "pass"),
    ]
    higher_node = dataset_node(["sex.f", "grade.f", "age"], Contrasts=contrasts)
    design = design_of(higher_node, grade=[*"afafa"])
    assert weights_by_name(design) == {
        "faces_both": ("F", [[0, 0, 1], [2, 0, 0]]),
        "faces_slope": ("pass", [[0, 0, 3]]),
    }
    causes = {
        "faces_unclear": "'all': contrast 'unclear' needs 'f', and the design has 'sex.f', 'grade",
        "faces_empty": "'all': contrast 'empty' has no weights",
        "faces_short": "a number for each of its 2 conditions",
        "faces_infinite": "a number for each of its 1",
        "faces_worded": "a number for each of its 1",
    }
    assert list(design.unmade) == list(causes)
    for name, cause in causes.items():
        assert cause in str(design.unmade[name])


MEAN = ("t", [[1, 0]])
SLOPE = ("t", [[0, 1]])
TWICE = [contrast("twice", ["age"], [2])]


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ({"Contrasts": []}, {"faces": MEAN, "faces_age": SLOPE}),
        ({"Contrasts": TWICE}, {"faces_twice": ("t", [[0, 2]])}),
        ({"Contrasts": [contrast("faces", ["age"], [1])]}, {"faces": SLOPE}),
        ({"DummyContrasts": {"Contrasts": [1], "Test": "F"}}, {"faces": ("F", [[1, 0]])}),
        (
            {"DummyContrasts": {"Contrasts": ["age"], "Test": "t"}, "Contrasts": TWICE},
            {"faces_age": SLOPE, "faces_twice": ("t", [[0, 2]])},
        ),
    ],
)
def test_which_contrasts_are_made_and_how_pybids_names_them(asked, expected):
    assert weights_by_name(design_of(dataset_node([1, "age"], **asked))) == expected


@pytest.mark.parametrize(
    ("chosen", "names"), [(["faces"], ["faces"]), (["tools", "faces"], ["faces"]), (["tools"], [])]
)
def test_the_dummy_contrasts_of_a_mean_choose_among_its_inputs(chosen, names):
    design = design_of(dataset_node([1], DummyContrasts={"Contrasts": chosen, "Test": "t"}))
    assert list(weights_by_name(design)) == names
    assert not design.unmade


@pytest.mark.parametrize(
    ("incoming", "is_draft", "names"),
    [
        (["faces", "tools"], False, ["intercept", "age"]),
        (["", ""], False, ["intercept", "age"]),
        (["faces", "faces"], True, ["faces", "age"]),
    ],
)
def test_names_are_bare_in_a_draft_or_without_one_incoming_contrast(incoming, is_draft, names):
    higher_node = replace(dataset_node([1, "age"]), is_draft=is_draft)
    assert list(weights_by_name(design_of(higher_node, incoming))) == names

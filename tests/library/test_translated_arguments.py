"""nilearn's arguments and contrasts in our terms, as docs/library.md specifies them."""

import inspect

import numpy as np
import pytest
from nilearn.glm.first_level import FirstLevelModel as NilearnModel

from nipype_dmopt import FirstLevelModel
from nipype_dmopt.errors import ExitCode
from nipype_dmopt.library.arguments import translate
from nipype_dmopt.library.contrasts import contrasts_of_runs, find_equivalent
from nipype_dmopt.model.contrasts import Contrast
from nipype_dmopt.model.design import DesignMatrix
from tests.steps.tiny_runs import assert_says, refused

NILEARNS = inspect.signature(NilearnModel).parameters


def translated(**arguments):
    return translate(FirstLevelModel(**arguments).get_params())


def test_the_defaults_are_nilearns_but_for_those_of_the_command():
    ours = {
        "slice_time_ref": None,
        "high_pass": None,
        "hrf_model": "spm",
        "noise_model": "spectral",
        "n_jobs": None,
        "reports": True,
    }
    expected = {name: parameter.default for name, parameter in NILEARNS.items()} | ours
    parameters = FirstLevelModel().get_params()
    assert {name: parameters[name] for name in expected} == expected
    assert translated().options == {"noise_model": "spectral"}


def test_every_argument_is_kept_as_it_was_given():
    arguments = {name: object() for name in [*NILEARNS, "contrasts", "method", "fd_threshold"]}
    assert FirstLevelModel(**arguments).get_params().items() >= arguments.items()


def test_a_model_shows_the_arguments_that_were_changed():
    assert repr(FirstLevelModel()) == "FirstLevelModel()"
    model = FirstLevelModel(t_r=1.7, method="local", drift_order=1)
    assert repr(model) == "FirstLevelModel(t_r=1.7, method='local')"


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ({"t_r": 1.7, "slice_time_ref": 0}, {"tr": 1.7, "slice_time_ref": 0}),
        ({"smoothing_fwhm": 5, "keep_z": 0.9}, {"smoothing_fwhm": 5, "keep_z": 0.9}),
        ({"high_pass": 0.25}, {"high_pass": 4}),
        ({"high_pass": 0}, {"high_pass": 0}),
        ({"high_pass": 0.01, "drift_model": None}, {"high_pass": 0}),
        ({"signal_scaling": False}, {"scaling": "none"}),
        ({"signal_scaling": True}, {}),
        ({"noise_model": "ar1"}, {"noise_model": "ar1"}),
        ({"noise_model": "arma11"}, {"noise_model": "arma11"}),
        ({"drift_order": 3}, {}),
        ({"drift_order": 3, "infusion": (5, 9)}, {"drift_order": 3, "infusion": (5, 9)}),
        ({"method": "local"}, {"method": "local"}),
        ({"hrf": "fir"}, {"method": "canonical", "hrf": "fir"}),
        ({"hrf_model": "spm + derivative"}, {"method": "canonical", "hrf": "derivative"}),
        (
            {"hrf_model": "spm + derivative + dispersion", "method": "canonical"},
            {"method": "canonical", "hrf": "dispersion"},
        ),
    ],
    ids=str,
)
def test_an_argument_becomes_the_commands_option(arguments, options):
    translation = translated(**arguments)
    assert translation.options == {"noise_model": "spectral"} | options
    assert translation.is_nilearns_design is False
    assert translation.polynomial_order == 0


def test_a_polynomial_drift_replaces_the_cosines():
    translation = translated(drift_model="polynomial", drift_order=3)
    assert (translation.polynomial_order, translation.options["high_pass"]) == (3, 0)


@pytest.mark.parametrize("hrf_model", ["glover", None, [np.sin]])
def test_any_other_response_is_fitted_as_it_is_on_nilearns_design(hrf_model):
    translation = translated(hrf_model=hrf_model)
    assert translation.is_nilearns_design
    assert translation.options == {"noise_model": "spectral", "method": "canonical"}


@pytest.mark.parametrize(
    ("name", "value", "remedy"),
    [
        ("target_affine", [2, 2, 3], "nilearn.image.resample_img."),
        ("target_shape", (4, 5, 6), "Resample first"),
        ("standardize", "zscore", "see signal_scaling."),
        ("signal_scaling", 1, "False for no scaling."),
        ("drift_model", "spline", "'polynomial' or None."),
        ("high_pass", 0.26, "It is in hertz"),
        ("high_pass", -0.01, "It is in hertz"),
        ("noise_model", "ar2", "Use 'spectral'"),
        ("export", "spm", "Use init_first_level_wf."),
        ("write_residuals", True, "residuals_"),
    ],
)
def test_a_refusal_names_the_argument_its_value_and_what_to_use(name, value, remedy):
    with refused(f"{name}={value!r}", remedy, code=ExitCode.USAGE):
        translated(**{name: value})


def test_a_method_that_has_its_own_responses_takes_no_other():
    with refused("hrf_model='glover'", "method='hybrid'", code=ExitCode.USAGE):
        translated(hrf_model="glover", method="hybrid")


@pytest.mark.parametrize(("name", "ending"), [("tr", "'tr'. Use t_r."), ("fwhm", "'fwhm'.")])
def test_an_unknown_keyword_is_a_type_error(name, ending):
    with pytest.raises(TypeError) as error:
        FirstLevelModel(**{name: 2})
    assert str(error.value).endswith(ending)


def design_of(*names, aliases=None):
    return DesignMatrix(np.ones((1, len(names))), names, np.ones(1, bool), 0, aliases or {})


DESIGNS = [design_of("a", "b", "go left"), design_of("b", "a", "c", aliases={"sum": {"a": 1.0}})]


@pytest.mark.parametrize(
    ("definition", "first", "second"),
    [
        ("a - 2*`go left`", {"a": 1, "go left": -2}, {"a": 1, "go left": -2}),
        (["sum"], {"sum": 1}, {"sum": 1}),
        (["a", "c"], {"a": 1}, {"c": 1}),
        ([0.5, -2], {"a": 0.5, "b": -2}, {"b": 0.5, "a": -2}),
        (np.array([[0, 0, 0], [0, 0, 3]]), {"go left": 3}, {"c": 3}),
        (([0, 1], "c"), {"b": 1}, {"c": 1}),
        ([["1.5"], [0]], {"a": 1.5}, None),
    ],
    ids=str,
)
def test_a_t_contrast_is_read_against_each_runs_own_columns(definition, first, second):
    contrasts = contrasts_of_runs(definition, None, DESIGNS)
    assert [contrast and contrast.rows[0] for contrast in contrasts] == [first, second]
    assert (len(contrasts[0].rows), contrasts[0].kind) == (1, "t")


@pytest.mark.parametrize(
    ("definition", "stat_type", "kind", "n_rows"),
    [("a", "t", "t", 1), ("a", "F", "F", 1), ("a;b", None, "F", 2), (np.eye(2), "F", "F", 2)],
)
def test_a_contrast_is_an_f_test_if_it_has_rows_or_is_said_to_be(
    definition, stat_type, kind, n_rows
):
    for contrast in contrasts_of_runs(definition, stat_type, DESIGNS):
        assert (contrast.kind, len(contrast.rows)) == (kind, n_rows)


@pytest.mark.parametrize(
    ("definition", "stat_type", "phrases"),
    [
        ("a", "z", ["stat_type must be", "'z'"]),
        (np.eye(2), "t", ["one row, and this has 2", "stat_type='F'"]),
        (np.ones(4), None, ["A contrast is an expression", "3 columns: 'a', 'b', 'go left'."]),
        (np.ones((1, 1, 2)), None, ["3 columns"]),
        ({"a": 1}, None, ["3 columns"]),
        (["a", "b", "c"], None, ["3 contrasts for 2 runs", "for each run.", "in one array."]),
        ([np.eye(2), [1]], None, ["differ in their numbers of rows", "Give them alike."]),
        ([0, 0], None, ["all zero"]),
        ([1, np.nan], None, ["finite"]),
    ],
    ids=str,
)
def test_a_contrast_that_cannot_be_read_is_refused(definition, stat_type, phrases):
    with refused(*phrases):
        contrasts_of_runs(definition, stat_type, DESIGNS)


def test_a_refusal_lists_only_the_first_columns_of_a_wide_design():
    with pytest.raises(ValueError) as error:
        contrasts_of_runs(np.ones(12), None, [design_of(*"abcdefghijk")])
    assert_says(str(error.value), "11 columns", "'h' and 3 more")


def test_contrasts_are_equivalent_whatever_their_names_and_labels():
    rows = ({"a": 1.0},)
    known = [Contrast("x", rows, "F"), Contrast("y+", rows, own_label="yPlus")]
    assert find_equivalent(Contrast("new", rows), known) is known[1]
    assert find_equivalent(Contrast("x", ({"a": 2.0},), "F"), known) is None

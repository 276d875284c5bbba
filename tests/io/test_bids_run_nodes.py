"""What a Stats Model's run node makes of a run's events and confounds, worked out by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.bids.model_variables import apply_node
from tests.cli.test_model_graph import contrast, factor, node
from tests.helpers import write_tsv

from .stats_model_parts import in_bidspms_dialect, instruction, read_model

NAN = np.nan
TR = 1.6
VOLUMES = 7
EVENTS = {
    "onset": [0.4, 2.0, 5.1, 8.3],
    "duration": [0.8, 2.4, 0.0, 1.1],
    "kind": ["go", "stop", "go", None],
    "gain": [1.5, -0.5, 4.0, 0.0],
    "load": [2, 3, 3, 2],
}
CSF = [3.5, 3.5, -1.25, 0.0, 7.123456789, 2.0, 2.0]
CONFOUNDS = {
    "csf": CSF,
    "trans_x": np.linspace(-0.2, 0.4, VOLUMES),
    "a_comp_cor_00": np.cos(np.arange(VOLUMES)),
    "spike": [0, 0, 1, 1, 0, 0, 1],
}
GO = {0: 1, 2: 1}  # amplitudes by the row of the events
STOP = {1: 1}
GAIN = {0: 1.5, 1: -0.5, 2: 4}


def run_node(x, steps=(), convolved=(), *, is_matlab=False, model=None, **contrasts):
    content = node("Run", "run", ["run"], x, steps=steps, **contrasts)
    content["Model"] |= model or {}
    if convolved:
        content["Model"]["HRF"] = {"Variables": list(convolved), "Model": "spm"}
    if is_matlab:
        content = in_bidspms_dialect(content)
    return read_model(content).run_nodes[0]


def applied(model_node, events=EVENTS, confounds=None, **keywords):
    events_file = str(write_tsv("sub-1_events.tsv", events))
    if confounds:
        confounds = str(write_tsv("sub-1_desc-confounds_timeseries.tsv", confounds))
    return apply_node(model_node, events_file, confounds, TR, VOLUMES, **keywords)


def condition(name, amplitudes):
    return {
        "name": name,
        "onset": [EVENTS["onset"][row] for row in amplitudes],
        "duration": [EVENTS["duration"][row] for row in amplitudes],
        "amplitudes": list(amplitudes.values()),
    }


def assert_confounds(run, columns):
    regressors = run.session["regress"]
    assert [regressor["name"] for regressor in regressors] == list(columns)
    for regressor, expected in zip(regressors, columns.values(), strict=True):
        assert_allclose(regressor["val"], expected, rtol=0, atol=1e-10)
        assert regressor["interest"] is False


def dummy(name):
    return name, "T", [name], [1.0]


@pytest.mark.parametrize(
    ("x", "steps", "expected"),
    [
        (["kind.go", "gain", 1], [], {"kind.go": GO, "gain": GAIN}),
        (["none*", "non?", "kind.*o*"], [], {"kind.go": GO, "kind.stop": STOP}),
        (["kind.?o", "kind.stop?"], [factor("kind")], {"kind.go": GO}),
        (["kind.rest", "gain.-0.5"], [], {"kind.rest": {}, "gain.-0.5": STOP}),
        (["hand.left", "load.3"], [], {"hand.left": {}, "load.3": {1: 1, 2: 1}}),
        (["load.2.0"], [factor("load")], {"load.2.0": {0: 1, 3: 1}}),
        (["x"], [instruction("And", ["kind.go", "load.3"], Output=["x"])], {"x": {2: 1}}),
        (["x"], [instruction("And", ["kind.go", "kind.rest"], Output=["x"])], {"x": {}}),
        (["x"], [instruction("Or", ["kind.rest", "kind.go"], Output=["x"])], {"x": GO}),
    ],
)
def test_convolved_variables_become_conditions(x, steps, expected):
    convolve = instruction("Convolve", [name for name in x if name != 1])
    events = EVENTS | {"kind": ["go", "stop", "go", "wait"]}
    run = applied(run_node(x, [*steps, convolve]), events)
    conditions = [condition(name, amplitudes) for name, amplitudes in expected.items()]
    assert run.session == {"cond": conditions, "regress": []}
    assert run.contrasts == [dummy(name) for name in expected]
    assert not run.notes


@pytest.mark.parametrize("level", ["load.2", "load.2.0"])
def test_a_whole_number_names_its_level_also_where_a_gap_makes_the_column_decimal(level):
    model_node = run_node([level], [factor("load")], [level])
    run = applied(model_node, EVENTS | {"load": [2, 3, NAN, 2]})
    assert run.session["cond"] == [condition(level, {0: 1, 3: 1})]


@pytest.mark.parametrize(("loads", "level"), [([2, 3, 3, 2], "3.0"), ([2.0, 3, 3, 2], "3")])
def test_a_split_part_is_found_under_either_spelling_of_its_level(loads, level):
    name = f"gain.load[{level}]"
    model_node = run_node([name], [instruction("Split", ["gain"], By=["load"])], [name])
    run = applied(model_node, EVENTS | {"load": loads})
    assert run.session["cond"] == [condition(name, {1: -0.5, 2: 4})]


@pytest.mark.parametrize(
    ("step", "name", "amplitudes"),
    [
        (instruction("Split", ["gain"], By=["kind"]), "gain.kind[go]", {2: 3}),
        (instruction("Split", ["gain"], By=["kind"]), "gain.kind[stop]", {1: 2}),
        (instruction("Split", ["gain"], By=["kind"]), "gain", {1: 2, 2: 3, 3: 4}),
        (instruction("Filter", ["gain"], Query="kind == 'go'", By=["kind"]), "gain", {2: 3}),
    ],
)
def test_a_missing_value_moves_no_other_to_another_event(step, name, amplitudes):
    run = applied(run_node([name], [step], [name]), EVENTS | {"gain": [NAN, 2, 3, 4]})
    assert run.session["cond"] == [condition(name, amplitudes)]


def test_a_variable_is_made_orthogonal_to_the_other_values_of_its_own_events():
    gain = np.array([NAN, 2, 7, 4])
    load = np.array(EVENTS["load"])
    slope, _ = np.polyfit(load[1:], gain[1:], 1)
    steps = [instruction("Orthogonalize", ["gain"], Other=["load"])]
    run = applied(run_node(["gain"], steps, ["gain"]), EVENTS | {"gain": gain})
    (modelled,) = run.session["cond"]
    assert_allclose(modelled["amplitudes"], (gain - slope * load)[1:])


def test_patterns_that_overlap_give_a_regressor_once():
    run = applied(run_node(["gain", "ga*"], [], ["gain"]))
    assert run.session["cond"] == [condition("gain", GAIN)]


def test_levels_keep_their_spelling_where_the_model_has_only_a_pattern():
    run = applied(run_node(["load.*"], [factor("load")], ["load.*"]))
    assert run.contrasts == [dummy("load.2"), dummy("load.3")]


def test_a_pattern_may_match_both_events_and_confounds_and_the_events_win():
    confounds = {"gain": 9.0, "gain_drift": CSF}
    run = applied(run_node(["gain*"], [], ["gain"]), confounds=confounds)
    assert run.session["cond"] == [condition("gain", GAIN)]
    assert_confounds(run, {"gain_drift": CSF})


def test_a_level_that_an_instruction_changed_is_not_made_again():
    steps = [instruction("Product", ["load.3", "gain"], Output="load.3")]
    run = applied(run_node(["load.3", "kind.go"], steps, ["load.3", "kind.go"]))
    assert run.session["cond"] == [condition("load.3", {1: -0.5, 2: 4}), condition("kind.go", GO)]


def test_convolve_with_an_output_leaves_its_input_as_it_was():
    steps = [
        instruction("Convolve", ["kind.rest", "gain"], Output=["rest", "won"]),
        instruction("Convolve", ["kind.go", "kind.stop"]),
        instruction("Delete", ["kind.stop"]),
        instruction("Select", ["won", "gain", "kind.go"]),
    ]
    run = applied(run_node(["kind.go", "gain", "won", "rest"], steps))
    expected = [condition("kind.go", GO), condition("won", GAIN), condition("rest", {})]
    assert run.session["cond"] == expected
    assert [regressor["name"] for regressor in run.session["regress"]] == ["gain"]
    assert run.contrasts == [dummy(name) for name in ("kind.go", "gain", "won", "rest")]


@pytest.mark.parametrize("keywords", [{}, {"shift": -0.7}])
def test_an_unconvolved_event_is_the_mean_of_its_boxcar_in_each_volume(keywords):
    """An impulse lasts a twentieth of a volume. All edges lie between the sampled times."""
    times = np.arange(0.005, VOLUMES * TR, 0.01) - keywords.get("shift", 0)
    boxcars = np.zeros(len(times))
    for row, amplitude in GAIN.items():
        start = EVENTS["onset"][row]
        end = start + (EVENTS["duration"][row] or TR / 20)
        boxcars[(start < times) & (times < end)] += amplitude
    run = applied(run_node(["gain"]), **keywords)
    (regressor,) = run.session["regress"]
    assert_allclose(regressor["val"], boxcars.reshape(VOLUMES, -1).mean(axis=1), atol=1e-10)
    assert regressor["interest"] is True
    (note,) = run.notes
    assert "does not convolve 'gain'" in note


def test_confounds_are_regressors_on_the_volumes_clock_under_any_of_their_names():
    write_tsv("sub-1_desc-extra_timeseries.tsv", {"pulse_1": np.arange(VOLUMES), "csf_2": 1})
    x = ["gain", "cs*", "X", "spike_power2", "pulse_?", "a_comp_cor_01", "aCompCor02", "spike"]
    confounds = CONFOUNDS | {"gain": 9.0}
    events = EVENTS | {"spike": NAN}
    run = applied(run_node(x, convolved=["gain"]), events, confounds, shift=0.7)
    expected = {
        "csf": CSF,
        "X": CONFOUNDS["trans_x"],
        "spike_power2": np.square(CONFOUNDS["spike"]),
        "pulse_1": np.arange(VOLUMES),
        "spike": CONFOUNDS["spike"],
    }
    assert_confounds(run, expected)
    assert run.session["cond"] == [condition("gain", GAIN)]
    assert run.contrasts == [dummy("gain")]
    causes = ["has no 'a_comp_cor_01'", "has no 'aCompCor02'", "variables, not its confounds"]
    for note, cause in zip(run.notes, causes, strict=True):
        assert cause in note


def test_a_confound_is_scaled_over_the_volumes():
    run = applied(run_node(["csf"], [instruction("Scale", ["csf"])]), confounds=CONFOUNDS)
    assert_confounds(run, {"csf": stats.zscore(CSF, ddof=1)})


def test_an_events_variable_is_scaled_over_the_events():
    run = applied(run_node(["gain"], [instruction("Scale", ["gain"])], ["gain"]))
    (scaled,) = run.session["cond"]
    assert scaled["onset"] == EVENTS["onset"]
    assert_allclose(scaled["amplitudes"], stats.zscore(EVENTS["gain"], ddof=1))


@pytest.mark.parametrize("is_matlab", [False, True])
def test_a_convolved_confound_has_an_event_for_each_stretch_of_one_value(is_matlab):
    run = applied(run_node(["spike"], [], ["spike"], is_matlab=is_matlab), confounds=CONFOUNDS)
    (spikes,) = run.session["cond"]
    assert_allclose(spikes["onset"], [2 * TR, 6 * TR])
    assert_allclose(spikes["duration"], [2 * TR, TR])
    assert spikes["amplitudes"] == [1, 1]


@pytest.mark.parametrize(
    ("regressor", "hertz", "seconds"),
    [("csf", None, None), ("cosine00", None, 0), ("cosine00", 0.008, 125)],
)
def test_the_high_pass_is_the_models_or_none_beside_cosines(regressor, hertz, seconds):
    model_node = run_node([regressor], model={"Options": {"HighPassFilterCutoffHz": hertz}})
    run = applied(model_node, confounds=CONFOUNDS | {"cosine00": CSF})
    assert run.session.get("hpf") == pytest.approx(seconds)


def test_a_code_for_no_value_is_named_only_in_a_column_that_the_model_uses():
    coded = [1, 2, 4, 9999]
    events = {"unused": coded, **EVENTS, "gain": coded, "onset": coded, "duration": coded}
    steps = [instruction("Add", ["onset", "duration"], Value=0)]
    run = applied(run_node(["gain"], steps, ["gain"], is_matlab=True), events)
    assert len([note for note in run.notes if "code" in note]) == 1
    assert "events.tsv: in 'gain', '9999' looks like a code" in run.notes[0]
    assert "takes it as a number. Write n/a" in run.notes[0]


def test_a_response_time_of_zero_is_named_and_taken_as_a_number():
    run = applied(run_node(["rt"], [], ["rt"]), EVENTS | {"rt": [0.6, -1, 0.9, 0.7]})
    assert run.session["cond"] == [condition("rt", {0: 0.6, 1: -1, 2: 0.9, 3: 0.7})]
    (note,) = run.notes
    assert "in 'rt', '-1' looks like a code" in note


@pytest.mark.parametrize(
    ("x", "steps", "changes", "cause"),
    [
        (["kind"], [], {}, "events.tsv: the variable 'kind' is text"),
        (["kind"], [instruction("Convolve", ["kind"])], {}, "events.tsv: the variable 'kind'"),
        (["gain"], [], {"duration": [1, NAN, 1, 1]}, "events.tsv: an event of 'gain' has"),
        (["height"], [], {}, "events.tsv: the model needs 'height', .* only 'duration', 'kind'"),
        (["cosine00"], [], {}, "needs 'cosine00'"),
        (["gain"], [instruction("Magic", ["gain"])], {}, "events.tsv: .*'Magic' failed"),
        (["gain"], [], dict.fromkeys(EVENTS, ()), "events.tsv has no events"),
        (
            ["gain"],
            [instruction("Convolve", ["gain"]), instruction("Scale", ["gain", "load"])],
            {},
            "'Scale' cannot be run on 'gain' after Convolve.* convolution. Move it before",
        ),
    ],
)
def test_a_variable_that_cannot_be_made_is_refused(x, steps, changes, cause):
    with pytest.raises(InputError, match=cause):
        applied(run_node(x, steps), EVENTS | changes)


def test_contrasts_become_nipypes_tuples_and_the_later_of_one_name_counts():
    levels = ["kind.go", "kind.stop"]
    contrasts = [
        contrast("kind.go", [*levels, 1], ["1/3", -2, 0.5]),
        contrast("one row", levels, [1, -1], "F"),
        contrast("two rows", levels, [[1, 0], [0, 2]], "F"),
    ]
    dummies = {"Contrasts": [*levels, 1], "Test": "t"}
    model_node = run_node([*levels, "csf"], [], levels, Contrasts=contrasts, DummyContrasts=dummies)
    run = applied(model_node, confounds=CONFOUNDS)
    assert run.contrasts == [
        dummy("kind.stop"),
        ("kind.go", "T", [*levels, "constant"], [1 / 3, -2, 0.5]),
        ("one row", "F", [("one row", "T", levels, [1, -1])]),
        ("two rows", "F", [("two rows", "T", levels, [1, 0]), ("two rows", "T", levels, [0, 2])]),
    ]
    assert not run.notes


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("kind.*", {"kind.go": GO, "kind.stop": STOP}),
        ("kind.?g?*", {"kind.go": GO}),
        ("kind.s?*p", {"kind.stop": STOP}),
        ("kind.n/a", {"kind.n/a": {3: 1}}),
        ("kind.rest", {"kind.rest": {}}),
    ],
)
def test_bidspms_patterns_and_its_level_of_no_value(pattern, expected):
    run = applied(run_node([pattern], [], [pattern], is_matlab=True))
    assert run.session["cond"] == [condition(name, rows) for name, rows in expected.items()]


def test_bidspms_instructions_act_once_on_the_events_and_the_confounds():
    steps = [
        instruction("Add", ["csf", "absent"], Value=2),
        instruction("Threshold", "gain", Binarize=True, Output="won"),
    ]
    model_node = run_node(["gain", "won", "csf"], steps, ["gain", "won"], is_matlab=True)
    run = applied(model_node, confounds=CONFOUNDS)
    assert_confounds(run, {"csf": np.add(CSF, 2)})
    assert run.session["cond"] == [condition("won", GO)]
    assert run.contrasts == [dummy("won")]
    assert "events.tsv: the model's instruction 'Add' goes without 'absent'" in run.notes[0]
    assert "convolves 'gain', which is a column of values" in run.notes[1]
    assert "in bidspm's dialect, so it is left out" in run.notes[1]


@pytest.mark.parametrize(("name", "gains"), [("dose.0.5mg", [4.0, 0.0]), ("is.late", [-0.5, 0.0])])
def test_bidspms_modulators_have_the_values_of_their_conditions_rows(name, gains):
    events = EVENTS | {"dose": [None, "1mg", "0.5mg", "0.5mg"], "is.late": [NAN, 1, 0, 1]}
    modulators = [{"Name": "gain", "Conditions": [name], "Values": ["gain"]}]
    model = {"Software": {"SPM": {"ParametricModulations": modulators}}}
    dummies = {"Contrasts": ["gain", name, "absent"], "Test": "t"}
    model_node = run_node([name], [], [name], is_matlab=True, model=model, DummyContrasts=dummies)
    run = applied(model_node, events)
    assert run.session["cond"][0]["pmod"] == [{"name": "gain", "param": gains, "poly": 1}]
    assert run.contrasts == [dummy(f"{name}xgain^1"), dummy(name), dummy("absent")]
    (note,) = run.notes
    assert f"'gain' is no regressor, so '{name}xgain^1' stand for it" in note

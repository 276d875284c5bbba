"""Plans of several designs, sweeps of one, and the files that a plan writes."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nipype_dmopt.errors import ExitCode, InputError
from nipype_dmopt.model.events import Condition
from nipype_dmopt.steps.effective.write import write_plan
from tests.helpers import read_json, read_tsv, write_image, write_tsv

from .planned_run import (
    ALPHA,
    CONDITIONS,
    RHO,
    TR,
    VOLUMES,
    assert_has,
    events_file,
    plan_of,
    plan_of_matrix,
)

SECONDS = TR * VOLUMES
COLUMNS = np.random.default_rng(0).normal(size=(41, 2))


def blocks(names, duration, period):
    """Blocks of the conditions in turn, which start every `period` seconds."""
    onsets = np.arange(0, SECONDS, period)
    return [
        Condition.of(name, onsets[turn :: len(names)], duration) for turn, name in enumerate(names)
    ]


def assert_swept_like(plan, setting, value, other_plan):
    swept = [row for row in plan.sweep if row[setting] == value]
    for row, expected in zip(swept, other_plan.rows, strict=True):
        del expected["design"], expected["rank"]
        assert row == pytest.approx({setting: value, **expected})


def ready_file(name, volumes=41):
    return str(write_tsv(name, {"x": COLUMNS[:volumes, 0], "y": COLUMNS[:volumes, 1]}))


def test_designs_are_judged_apart_and_ranked_for_each_contrast():
    more_of_a = [
        Condition.of("a", np.arange(3, 130, 6.1) ** 2 / 130, 1.9),
        Condition.of("b", 50, 2.6),
    ]
    files = [events_file("usual.tsv"), events_file("more.tsv", more_of_a)]
    plan = plan_of(events_files=files, contrasts=["a", "b"])
    ranks = [(row["design"], row["name"], row["rank"]) for row in plan.rows]
    assert ranks[:2] == [("usual.tsv", "a", 2), ("usual.tsv", "b", 1)]
    assert ranks[2:] == [("more.tsv", "a", 1), ("more.tsv", "b", 2)]
    assert list(plan.regressors)[1:3] == ["usual.tsv: b", "more.tsv: a"]
    assert [run.events for run in plan.inputs] == [(path,) for path in files]
    alone = plan_of(events_files=files[1], contrasts="b")
    assert plan.rows[3] == pytest.approx(alone.rows[0] | {"rank": 2})


def test_designs_whose_files_have_one_name_are_told_apart_by_their_paths():
    Path("other").mkdir()
    files = [ready_file("ready.tsv"), ready_file("other/ready.tsv", 29)]
    plan = plan_of_matrix(files, contrasts="x")
    assert [(row["design"], row["dof"]) for row in plan.rows] == [(files[0], 38), (files[1], 26)]


@pytest.mark.parametrize(
    "files", [["a.txt", "b.txt"], ["a=a.txt", "b=b.txt"], [["a.txt", "b.txt"]]]
)
def test_three_column_files_make_one_design(files):
    for condition in CONDITIONS:
        columns = condition.onsets, condition.durations, condition.amplitudes
        np.savetxt(f"{condition.name}.txt", np.transpose(columns))
    row = plan_of(events_files=files).rows[1]
    assert row["trial_error"] == pytest.approx(plan_of().rows[1]["trial_error"])
    if len(files) > 1:
        assert row["design"] == "design"


def test_freesurfers_paradigm_files_are_a_design_each():
    Path("one.par").write_text("10 1 2 1 a\n50 1 2 1 a\n")
    Path("two.par").write_text("10 1 2 1 a\n50 1 2 1 a\n90 1 2 1 a\n")
    plan = plan_of(events_files=["one.par", "two.par"], contrasts="a")
    assert [(row["design"], row["rank"]) for row in plan.rows] == [("one.par", 2), ("two.par", 1)]


def write_run(name):
    series = np.random.default_rng(0).normal(100, 1, (2, 2, 2, VOLUMES))
    return str(write_image(Path(name), series, TR))


def test_a_bold_run_can_give_the_tr_and_the_length_also_of_a_sweep():
    sweep = {"sweep": "tr", "sweep_values": [2.8], "contrasts": "b"}
    plan = plan_of(bold_files=write_run("bold.nii"), tr=None, n_volumes=None, **sweep)
    expected = plan_of(**sweep)
    assert plan.rows[0] == pytest.approx(expected.rows[0])
    assert plan.sweep[0] == pytest.approx(expected.sweep[0])
    assert plan.settings.runs[0].tr == pytest.approx(TR)


def test_several_runs_are_refused():
    session = {"cond": [{"name": "b", "onset": [9.0, 50.0], "duration": [2.0]}]}
    runs = [write_run("one.nii"), write_run("two.nii")]
    with pytest.raises(InputError, match="A plan is for one run") as refusal:
        plan_of(events_files=None, session_info=[session] * 2, bold_files=runs, contrasts="b")
    assert refusal.value.code == ExitCode.USAGE


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"sweep": "tr"}, "--sweep needs a setting"),
        ({"sweep_values": [2]}, "--sweep needs a setting"),
        ({"between_sd": 0}, "--between-sd needs --trial-effect"),
        ({"trial_effect": 1, "subjects": 9}, "--subjects needs --between-sd"),
        ({"earlier_mask": "region.nii"}, "--earlier-mask needs --earlier"),
        ({"effect": 1, "trial_effect": 1}, "Give --effect or"),
        ({"effect": 1, "earlier": "study"}, "Give --effect or"),
        ({"pilot": "bold.nii", "earlier": "study"}, "Give --pilot or --earlier"),
        ({"pilot_mask": "mask.nii"}, "need --pilot"),
        ({"pilot_events": "events.tsv"}, "need --pilot"),
        ({"noise_model": "ar1"}, "need --pilot"),
        ({"sweep": "block-period", "sweep_values": [0.9]}, "A block period .* at least 1 s"),
        (
            {"sweep": "tr", "sweep_values": [2], "events_files": ["events.tsv", "./events.tsv"]},
            "one design",
        ),
    ],
)
def test_options_that_cannot_be_followed_are_refused(values, words):
    with pytest.raises(InputError, match=words) as refusal:
        plan_of(**values)
    assert refusal.value.code == ExitCode.USAGE


def test_a_ready_design_has_no_tr_to_sweep():
    with pytest.raises(InputError, match="--sweep tr needs events") as refusal:
        plan_of_matrix(ready_file("ready.tsv"), tr=TR, sweep="tr", sweep_values=[2])
    assert refusal.value.code == ExitCode.USAGE


@pytest.mark.parametrize(
    "values", [{"high_pass": 40}, {"sweep": "high-pass", "sweep_values": [40]}]
)
def test_a_ready_design_needs_a_tr_to_be_filtered(values):
    with pytest.raises(InputError, match="--tr"):
        plan_of_matrix(ready_file("ready.tsv"), **values)


def test_a_sweep_needs_room_for_a_block_of_every_condition():
    with pytest.raises(InputError, match="Blocks of 2.6 s with 150 s of rest .* 141.1 s"):
        plan_of(sweep="rest", sweep_values=[150])


@pytest.mark.parametrize(
    ("setting", "value", "equivalent"),
    [
        ("high-pass", 47.0, {"high_pass": 47}),
        ("tr", 2.8, {"tr": 2.8, "n_volumes": 50, "autocorrelation": RHO ** (2.8 / TR)}),
    ],
)
def test_a_sweep_has_the_plans_of_its_values(setting, value, equivalent):
    plan = plan_of(sweep=setting, sweep_values=[value, 1.5 * value])
    assert [row[setting] for row in plan.sweep] == [value, value, 1.5 * value, 1.5 * value]
    assert_swept_like(plan, setting, value, plan_of(**equivalent))


@pytest.mark.parametrize("values", [{}, {"onset_shift": 1.3}, {"modulators": ["size"]}])
def test_events_in_scans_keep_their_times_in_a_sweep_of_the_tr(values):
    in_seconds = read_tsv(events_file())
    in_seconds["size"] = np.arange(len(in_seconds)) % 5
    in_scans = in_seconds.assign(
        onset=in_seconds["onset"] / TR, duration=in_seconds["duration"] / TR
    )
    values = values | {"sweep": "tr", "sweep_values": [0.85, 2.8], "contrasts": None}
    expected = plan_of(events_files=str(write_tsv("seconds.tsv", in_seconds)), **values)
    plan = plan_of(events_files=str(write_tsv("scans.tsv", in_scans)), time_units="scans", **values)
    assert plan.sweep == [pytest.approx(row, nan_ok=True) for row in expected.sweep]


@pytest.mark.parametrize(
    ("setting", "value", "duration", "period"),
    [("rest", 9.3, 2.6, 11.9), ("rest", 99.0, 2.6, 101.6), ("block-period", 23.0, 11.5, 23)],
)
def test_a_sweep_makes_blocks_of_the_conditions_in_turn(setting, value, duration, period):
    in_scans = [condition.in_seconds(1 / TR) for condition in CONDITIONS]
    events = events_file("scans.tsv", in_scans)
    plan = plan_of(events_files=events, time_units="scans", sweep=setting, sweep_values=[value])
    by_hand = plan_of(events_files=events_file("blocks.tsv", blocks("ab", duration, period)))
    assert_swept_like(plan, setting, value, by_hand)


@pytest.mark.parametrize(
    ("setting", "contrasts", "names"),
    [("block-period", None, "A"), ("block-period", ["d=A-B"], "AB"), ("rest", None, "AB")],
)
def test_a_sweep_without_events_starts_from_blocks_of_30_seconds(setting, contrasts, names):
    sweep = {"sweep": setting, "sweep_values": [1], "time_units": "scans"}
    plan = plan_of(events_files=None, contrasts=contrasts, **sweep)
    by_hand = plan_of(
        events_files=events_file("made.tsv", blocks(names, 30, 60)), contrasts=contrasts
    )
    for row, expected in zip(plan.rows, by_hand.rows, strict=True):
        assert row == pytest.approx(expected | {"design": "design"})


def test_an_effect_in_the_papers_unit_is_warned_of_where_a_trials_peak_is_unlike_it():
    contrasts = ["b", "d=2*a-b"]
    plan = plan_of(effect=0.7, contrasts=contrasts)
    (warning,) = plan.warnings
    b, d = (0.7 * row["trial_peak"] / row["height"] for row in plan.rows)
    assert warning.startswith("--effect 0.7 ")
    assert f"{b:.2g} % for 'b', {d:.2g} % for 'd'." in warning
    assert "Use --trial-effect" in warning
    assert "wrongly" not in warning


def feats_design(name, height, volumes=40):
    """Write blocks that are 1 high, whose contrast states this `height`, and one of zeros."""
    np.savetxt(f"{name}.mat", np.arange(volumes) // 5 % 2, header="/Matrix", comments="")
    Path(f"{name}.con").write_text(f"/PPheights {height} 1\n/Matrix\n1\n0\n")
    return f"{name}.mat"


@pytest.mark.parametrize(
    ("height", "is_warned"), [(0.79, True), (0.81, False), (1.24, False), (1.26, True)]
)
def test_an_effect_within_a_quarter_of_a_trials_peak_is_not_warned_of(height, is_warned):
    plan = plan_of_matrix(feats_design("run", height), convention="feat", effect=0.7)
    assert any("--effect" in note for note in plan.warnings) == is_warned


@pytest.mark.parametrize(
    ("volumes", "heights", "is_misranked"),
    [(30, (1.2, 0.85), True), (30, (0.5, 1.2), False), (40, (0.5, 1.2), False)],
)
def test_designs_that_the_papers_unit_ranks_wrongly_are_warned_of(volumes, heights, is_misranked):
    files = [feats_design("first", heights[0]), feats_design("second", heights[1], volumes)]
    plan = plan_of_matrix(files, convention="feat", effect=0.7)
    *_, about_the_second, warning = plan.warnings
    assert about_the_second.startswith("second.mat: Contrast 'contrast2'")
    first, second = (f"{0.7 / height:.2g} % for 'contrast1'" for height in heights)
    assert f"{first} in first.mat, {second} in second.mat." in warning
    assert ("So these powers rank the designs wrongly" in warning) == is_misranked


def records_in(path):
    table = read_tsv(path).astype(object)
    return table.where(table.notna(), None).to_dict("records")


def test_the_files_hold_the_plans_tables():
    twin = Condition.of("c", CONDITIONS[0].onsets, 0.7)
    events = events_file("twins.tsv", [*CONDITIONS, twin])
    values = {"trial_effect": 0.9, "between_sd": 0.3, "sweep": "high-pass", "sweep_values": [47]}
    plan = plan_of(events_files=events, contrasts=["b", "a"], **values)
    plan.pilot_spectrum = True
    writer = write_plan(plan, Path("out"))
    summary = read_json("out/summary.json")
    tables = {
        "required_effects": (plan.rows, summary["contrasts"]),
        "sweep": (plan.sweep, summary["sweep"]),
        "subjects_needed": (plan.subjects, summary["subjects"]),
    }
    for name, (rows, in_summary) in tables.items():
        written = records_in(f"out/{name}.tsv")
        assert len(written) == len(in_summary) == len(rows)
        assert written[0] == pytest.approx(rows[0])
        assert in_summary[0] == pytest.approx(rows[0])
        assert read_json(f"out/{name}.json")["settings"] == summary["settings"]
    assert records_in("out/required_effects.tsv")[1]["required_effect"] is None
    assert_has(summary["settings"], {"alpha": ALPHA, "tr": TR, "trial_effect": 0.9})
    assert summary["inputs"][0]["events"] == [events]
    assert summary["warnings"] == plan.warnings != []
    assert summary["pilot_spectrum"] is True
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(writer.files) == sorted(Path("out").iterdir())


def test_the_regressors_of_a_shorter_design_are_padded():
    plan = plan_of_matrix([ready_file("short.tsv", 29), ready_file("long.tsv")], contrasts="x")
    write_plan(plan, Path("out"))
    table = read_tsv("out/effective_regressors.tsv")
    assert_allclose(table["long.tsv: x"], plan.regressors["long.tsv: x"])
    assert_allclose(table["short.tsv: x"], [*plan.regressors["short.tsv: x"], *[np.nan] * 12])
    assert {path.stem for path in Path("out").glob("*.tsv")} == {
        "required_effects",
        "effective_regressors",
    }

"""Which contrasts an analysis tests, and which it skips or refuses."""

from pathlib import Path

import numpy as np
import pytest

from nipype_dmopt.io.stored.provenance import RunFiles
from nipype_dmopt.model.contrasts import Contrast
from nipype_dmopt.model.design import Experiment, build_design
from nipype_dmopt.model.events import Condition
from nipype_dmopt.steps.runs.contrasts import choose_contrasts
from nipype_dmopt.steps.runs.describe import DescribedRun
from nipype_dmopt.steps.runs.gather import GivenRun, RunInputs

from .tiny_runs import TIMES, TR, VOLUMES, assert_says, refused

WAVES = np.random.default_rng(0).normal(size=(2, VOLUMES))
READY = {"x": WAVES[0], "y": WAVES[1], "mean": np.ones(VOLUMES)}


def run_of(names=(), regressors=None, declared=(), first_kept=0):
    """A run with a few trials of each of these conditions."""
    conditions = []
    for index, name in enumerate(names):
        conditions.append(Condition.of(name, np.arange(5 + 9 * index, 150, 41), 2.0))
    kept = np.arange(VOLUMES) >= first_kept
    experiment = Experiment(TR, TIMES, kept, tuple(conditions), regressors or {})
    without_events = [Condition.of(name, []) for name in declared]
    return DescribedRun(experiment, conditions + without_events, None, None, [])


def chosen(runs, *contrasts, files=None, known=(), strict=True):
    sources = [GivenRun(run_files) for run_files in files or [RunFiles()] * len(runs)]
    designs = [build_design(run.experiment) for run in runs]
    inputs = RunInputs(contrasts=contrasts, known_conditions=known)
    return choose_contrasts(inputs, sources, runs, designs, strict=strict)


def names_of(contrasts):
    return [contrast.name for contrast in contrasts]


def design_with_contrasts(stem, *rows):
    """The files of FEAT's design, whose contrasts are named c1, c2 and so on."""
    names = [f"/ContrastName{number} c{number}" for number in range(1, len(rows) + 1)]
    lines = [*names, "/NumWaves 3", f"/NumContrasts {len(rows)}", "/Matrix", *rows]
    Path(f"{stem}.con").write_text("\n".join(lines) + "\n")
    return RunFiles(design=f"{stem}.mat")


def test_by_default_each_condition_and_each_varying_regressor_is_tested_once():
    runs = [run_of("ba", READY), run_of("ac")]
    assert chosen(runs) == [Contrast(name, ({name: 1.0},)) for name in "bacxy"]
    assert chosen([run_of(regressors=READY)], files=[RunFiles(design="bare.mat")]) == [
        Contrast("x", ({"x": 1.0},)),
        Contrast("y", ({"y": 1.0},)),
    ]
    assert runs[0].notes == []


def test_a_design_in_which_nothing_varies_is_refused():
    with refused("no column that varies", "nothing to test."):
        chosen([run_of(regressors={"mean": READY["mean"]})])


def test_names_that_would_share_a_label_are_spelled_out():
    contrasts = chosen([run_of(["CS+", "CS-", "go left"])])
    assert [contrast.label for contrast in contrasts] == ["CSPlus", "CSMinus", "goLeft"]
    assert contrasts[2].own_label is None


def test_the_contrasts_beside_a_design_yield_to_the_users_unless_their_file_is_named():
    runs = [run_of(regressors=READY)]
    beside = design_with_contrasts("design", "1 -2 0")
    assert chosen(runs, files=[beside]) == [Contrast("c1", ({"x": 1.0, "y": -2.0},))]
    assert names_of(chosen(runs, "mine=x+y", files=[beside])) == ["mine"]
    design_with_contrasts("other", "0 3 0")
    named = RunFiles(design="design.mat", design_contrasts="other.con")
    assert chosen(runs, "mine=x+y", files=[named]) == [
        Contrast("c1", ({"y": 3.0},)),
        Contrast("mine", ({"x": 1.0, "y": 1.0},)),
    ]


def test_feats_empty_contrast_is_skipped_in_a_fit_and_kept_in_a_plan():
    files = [design_with_contrasts("design", "0 0 0", "1 0 0")]
    run = run_of(regressors=READY)
    assert names_of(chosen([run], files=files, strict=False)) == ["c1", "c2"]
    assert run.notes == []
    assert names_of(chosen([run], files=files)) == ["c2"]
    (note,) = run.notes
    assert_says(note, "design.con", "'c1' has no weights")


def test_the_runs_designs_must_come_with_the_same_contrasts():
    runs = [run_of(regressors=READY), run_of(regressors=READY)]
    first = design_with_contrasts("first", "1 0 0")
    assert len(chosen(runs, files=[first, design_with_contrasts("same", "1 0 0")])) == 1
    with refused("different contrasts", "Use --contrast."):
        chosen(runs, files=[first, design_with_contrasts("other", "0 1 0")])


@pytest.mark.parametrize(("declared", "known"), [("c", ()), ((), ["c"])])
def test_a_condition_without_events_skips_its_contrasts_unless_none_is_left(declared, known):
    runs = [run_of("ab", declared=declared), run_of("ab")]
    assert names_of(chosen(runs, "a", "d=c-a", known=known)) == ["a", "d"]
    (note,) = runs[0].notes
    assert_says(note, "Contrast 'd'", "events of 'c', so it is skipped")
    with refused("Contrast 'd'", "events of 'c'", "nothing to test"):
        chosen(runs, "d=c-a", known=known)


def test_a_contrast_that_names_every_column_is_testable():
    assert names_of(chosen([run_of("ab")], "d=a-b")) == ["d"]


@pytest.mark.parametrize("strict", [False, True])
def test_the_users_contrasts_are_checked_in_a_plan_too(strict):
    runs = [run_of("ab"), run_of("ab")]
    with refused("no run has 'c'"):
        chosen(runs, ("d", "T", ["c"], [1]), strict=strict)
    with refused("each of the 2 runs"):
        chosen(runs, ("d", "T", ["a"], [1], [1, 1, 1]), strict=strict)
    assert chosen(runs, ("d", "T", ["a"], [1], [1, 3]), strict=strict)[0].run_weights == (1, 3)


def test_only_a_fit_needs_its_contrasts_names_to_differ():
    runs = [run_of("ab")]
    assert len(chosen(runs, "d=a", "d=b", strict=False)) == 2
    with refused("2 contrasts are named 'd'"):
        chosen(runs, "d=a", "d=b")


def test_a_fit_warns_of_a_contrast_between_runs():
    runs = [run_of("a"), run_of("b")]
    chosen(runs, "d=a-b", strict=False)
    assert runs[0].notes == []
    chosen(runs, "d=a-b", "a")
    (note,) = runs[0].notes
    assert_says(note, "Contrast 'd'", "made between runs. Anything else")


def test_a_contrast_between_runs_needs_each_condition_against_its_baseline():
    level_once_censored = 1.0 * (np.arange(VOLUMES) >= 3)
    regressors = {"x": level_once_censored, "mean": READY["mean"]}
    chosen([run_of("a"), run_of(regressors=regressors)], "d=x-a")
    with refused("Contrast 'd' is between runs", "'a', 'x'", "is collinear"):
        chosen([run_of("a"), run_of(regressors=regressors, first_kept=3)], "d=x-a")


def test_a_run_that_lacks_a_condition_must_have_no_weight():
    runs = [run_of("ab"), run_of("a")]
    assert len(chosen(runs, ("d", "T", ["b"], [1], [2, 0]))) == 1
    with refused("Contrast 'd'", "session weight", "its conditions. Set that weight to 0."):
        chosen(runs, ("d", "T", ["b"], [1], [2, 1]))

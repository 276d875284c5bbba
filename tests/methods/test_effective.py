"""EffectiveRegressor, against FEAT, the paper and simulation."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import toeplitz

from benchmarks.planning import against_feat, detection_rate
from nipype_dmopt import EffectiveRegressor, InputError, reformulate
from nipype_dmopt.methods.effective.regressor import gls_efficiency
from nipype_dmopt.methods.effective.thresholds import critical_t, significant_t
from nipype_dmopt.model.events import Condition
from nipype_dmopt.options.effective import ThresholdOptions
from nipype_dmopt.steps.simulate import write_events
from tests.helpers import (
    Study,
    assert_refused,
    assert_same,
    read_json,
    read_tsv,
    run,
    statmap,
    succeed,
    write_tsv,
)

MAT = "/NumWaves 2\n/NumPoints 6\n/Matrix\n1 0\n0 1\n1 1\n0 0\n2 1\n1 3\n"
CON = "/ContrastName1 x\n/NumWaves 2\n/NumContrasts 1\n/PPheights 1\n/Matrix\n1 0\n"


def plan(*flags, key="contrasts"):
    return json.loads(succeed("plan", "--json", *flags).out)[key]


def blocks(path="blocks.tsv", seconds=600):
    return write_events(Path(path), [Condition.of("a", np.arange(30, seconds, 60), 30)])


@pytest.mark.parametrize("number", range(1, 11))
def test_feats_required_effects(data, number):
    assert np.abs(against_feat(Path(), data / "feat" / f"{number:02}")).max() < 0.002


@pytest.mark.parametrize("rho", [0.0, 0.5])
@pytest.mark.parametrize("seed", range(4))
def test_the_effective_regressor_gives_the_contrast(seed, rho):
    rng = np.random.default_rng(seed)
    x, y, c = rng.normal(size=(40, 5)), rng.normal(size=40), rng.normal(size=5)
    if seed % 2:  # rank-deficient, with a contrast that is estimable
        x, c = np.column_stack([x, x[:, 0] + x[:, 1]]), np.append(c, c[0] + c[1])
    precision = np.linalg.inv(toeplitz(rho ** np.arange(40)))
    q, efficiency = np.linalg.pinv(x.T @ precision @ x, 1e-10), gls_efficiency(x, c[None], rho)
    e, new = efficiency.regressors[:, 0], reformulate(x, c, rho)
    assert e @ precision @ y / (e @ precision @ e) == pytest.approx(c @ q @ x.T @ precision @ y)
    assert (1 / (e @ precision @ e), efficiency.error[0] ** 2) == pytest.approx((c @ q @ c,) * 2)
    np.testing.assert_allclose(new[:, 0], e)
    np.testing.assert_allclose(new[:, 1:].T @ precision @ e, 0, atol=1e-9)
    np.testing.assert_allclose(new @ np.linalg.pinv(new), x @ np.linalg.pinv(x, 1e-10), atol=1e-9)


def test_variance_inflation_is_the_usual_one():
    x = np.random.default_rng(0).normal(size=(50, 3)) @ np.triu(np.ones((3, 3)))
    rows = plan(
        "--design", write_tsv("d.tsv", dict(zip("abc", x.T, strict=True))), "--autocorrelation", 0
    )
    np.testing.assert_allclose(
        [row["variance_inflation"] for row in rows], np.linalg.inv(np.corrcoef(x.T)).diagonal()
    )


def test_the_required_effect_is_detected_as_often_as_asked():
    flags = ["--events", blocks(), "--tr", 3, "--volumes", 200, "--alpha", 0.001]
    (row,) = plan(*flags, "--power", 0.8)
    assert detection_rate() == pytest.approx(0.8, abs=0.03)
    (reverse,) = plan(*flags, "--effect", row["required_effect"])
    assert (reverse["power"], reverse["volumes_needed"]) == pytest.approx((0.8, 200), rel=0.006)


def test_the_scan_length_needed_is_enough():
    flags = ["--tr", 3, "--power", 0.8]
    volumes = plan("--events", blocks(), "--volumes", 200, "--effect", 0.4, *flags)[0][
        "volumes_needed"
    ]
    longer = plan("--events", blocks("long.tsv", 3 * volumes), "--volumes", volumes, *flags)
    assert longer[0]["required_effect"] == pytest.approx(0.4, rel=0.06)


def test_thresholds():
    assert significant_t(ThresholdOptions(alpha=0.05, bonferroni=1000), 50) == pytest.approx(
        stats.t.isf(5e-5, 50)
    )
    options = ThresholdOptions(alpha=0.05, power=0.8)
    assert critical_t(options, 200) - significant_t(options, 200) == pytest.approx(
        0.85, abs=0.01
    )  # Appendix A


def test_figure_three_has_a_best_period_between_the_extremes():
    rows = plan(
        "--tr",
        3,
        "--volumes",
        200,
        "--high-pass",
        50,
        "--sweep",
        "block-period",
        "--sweep-values",
        8,
        20,
        30,
        40,
        100,
        200,
        key="sweep",
    )
    effects = [row["required_effect"] for row in rows]
    assert min(effects[0], effects[-1]) > 1.15 * min(effects)


def test_figure_four_needs_rest_for_a_but_not_for_a_minus_b():
    flags = [
        "--tr",
        3,
        "--volumes",
        200,
        "--high-pass",
        100,
        "--contrast",
        "A",
        "d=A-B",
        "--out",
        "out",
        "--no-report",
    ]
    a, difference, a_with_rest, _ = (
        r["required_effect"]
        for r in plan(*flags, "--sweep", "rest", "--sweep-values", 0, 15, key="sweep")
    )
    assert a > 2.5 * max(difference, a_with_rest)
    assert len(read_tsv("out/sweep.tsv")) == 4
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_sweeps_of_tr_and_cut_off():
    flags = ["--events", blocks(), "--tr", 3, "--volumes", 200, "--sweep"]
    fast, slow = plan(*flags, "tr", "--sweep-values", 1, 3, key="sweep")
    harsh, mild = plan(*flags, "high-pass", "--sweep-values", 40, 128, key="sweep")
    assert fast["dof"] > 2.9 * slow["dof"]
    assert harsh["required_in_map_units"] > 2 * mild["required_in_map_units"]


def test_candidates_are_compared_in_one_table():
    files = [
        str(blocks()),
        str(write_events(Path("rare.tsv"), [Condition.of("a", [100, 300, 500], 1)])),
    ]
    outputs = EffectiveRegressor(events_files=files, tr=3.0, n_volumes=200).run().outputs
    assert list(read_tsv(outputs.table_file).design) == ["blocks.tsv", "rare.tsv"]
    assert outputs.required_effects[1] > 2 * outputs.required_effects[0]


def test_a_rank_deficient_design_is_ordinary_input():
    x = np.random.default_rng(0).normal(size=60)
    rows = plan("--design", write_tsv("d.tsv", {"a": x, "b": x}), "--contrast", "sum=a+b", "d=a-b")
    assert [(row["estimable"], row["required_effect"] is None) for row in rows] == [
        (True, False),
        (False, True),
    ]
    with pytest.raises(InputError, match="cannot be estimated"):
        reformulate(np.column_stack([x, x]), [1, -1])


def test_noise_from_a_pilot():
    pilot = Study(size=0, volumes=300)
    succeed(
        "plan",
        "--events",
        blocks(),
        "--tr",
        2,
        "--volumes",
        300,
        "--pilot",
        pilot.bold[0],
        "--out",
        "out",
        "--no-report",
    )
    settings = read_json("out/summary.json")["settings"]
    assert (settings["noise"], settings["autocorrelation"]) == pytest.approx((0.7, 0.3), abs=0.03)


def test_a_pilots_task_and_tr_are_allowed_for():
    pilot = Study(size=5, volumes=300)
    flags = [
        "--pilot",
        pilot.bold[0],
        "--pilot-events",
        pilot.events[0],
        "--out",
        "out",
        "--no-report",
    ]
    succeed("plan", "--events", blocks(), "--tr", 4, "--volumes", 150, *flags)
    settings = read_json("out/summary.json")["settings"]
    assert (settings["noise"], settings["autocorrelation"]) == pytest.approx(
        (0.7, 0.3**2), abs=0.03
    )


def test_fit_gives_a_map_a_table_and_the_cost_of_robustness():
    study = Study(volumes=200)
    assert "implausib" not in study.fit(
        "--noise", 0.7, "--autocorrelation", 0.3, method="optimized"
    )
    table, dof = read_tsv("out/required_effects.tsv"), read_json("out/run-1/summary.json")["dof"]
    assert_same(
        statmap("out", "a", "required"),
        stats.t.isf(stats.norm.sf(5.3), dof) * np.sqrt(statmap("out", "a", "variance")),
    )
    np.testing.assert_allclose(table.median_of_map, table.required_in_map_units, rtol=0.05)
    assert table.cost_of_robustness.between(1.02, 1 / 0.93).all()
    write_events(
        study.events[0],
        [Condition.of(n, np.arange(20, 380, 40) + lag, 20) for n, lag in (("a", 0), ("b", 0.1))],
    )
    assert "implausibly large" in study.fit("--contrast", "d=a-b")


@pytest.mark.parametrize(
    ("mat", "con", "cause"),
    [
        (MAT.replace("/Matrix", ""), CON, "no /Matrix"),
        (MAT[:-4], CON, "/NumPoints says 6"),
        (MAT[:-3], CON, "cut short"),
        (MAT.replace("2 1", "2 x"), CON, "line 8"),
        (MAT.replace("2 1", "2 nan"), CON, "finite"),
        (MAT, CON.replace("Waves 2", "Waves 3").replace("1 0", "1 0 0"), "length 3"),
        (MAT, CON.replace("heights 1", "heights 1 2"), "/PPheights"),
    ],
)
def test_malformed_vest(mat, con, cause):
    Path("d.mat").write_text(mat)
    Path("d.con").write_text(con)
    assert_refused(
        run("plan", "--design", "d.mat", "--design-contrasts", "d.con", "--convention", "feat"),
        cause,
    )


def test_a_contrast_of_zeros_leaves_the_others_their_plan():
    columns = np.random.default_rng(0).normal(size=(40, 2))
    np.savetxt("d.mat", columns, header="/NumWaves 2\n/NumPoints 40\n/Matrix", comments="")
    names = "/ContrastName1 first\n/ContrastName2 lacking\n"
    Path("d.con").write_text(f"{names}/NumWaves 2\n/NumContrasts 2\n/Matrix\n1 0\n0 0\n")
    assert "first" in succeed("plan", "--design", "d.mat", "--design-contrasts", "d.con").out


def test_a_noise_that_was_given_beats_the_pilots_also_at_its_usual_value(study):
    flags = ["plan", "--events", *study.events, "--tr", 2, "--volumes", 100, "--pilot", *study.bold]
    assert "Noise 0.66 %" not in succeed(*flags).out
    assert "Noise 0.66 %" in succeed(*flags, "--noise", 0.66).out
    assert "AR(1) 0.34" in succeed(*flags, "--autocorrelation", 0.34).out


def test_a_contrasts_name_does_not_change_the_design_that_is_made_up():
    flags = [
        "plan",
        "--tr",
        2,
        "--volumes",
        200,
        "--sweep",
        "block-period",
        "--sweep-values",
        30,
        "--json",
    ]
    sweep_rows = (
        json.loads(succeed(*flags, "--contrast", f"{n}=A").out)["sweep"][0] for n in ("Big", "x")
    )
    assert len({row["required_effect"] for row in sweep_rows}) == 1

"""A run's design under each method, against the optimizers called directly, and its files."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.glm.noise import NoiseModel
from nipype_dmopt.io.files import stamp
from nipype_dmopt.io.fsl.vest import read_vest
from nipype_dmopt.io.stored.designs import StoredRunDesign
from nipype_dmopt.io.stored.provenance import Settings
from nipype_dmopt.io.stored.records import read_record
from nipype_dmopt.io.stored.shapes import LocalShapes, RunShapes, read_responses
from nipype_dmopt.methods.optimizer.runs.infusion import optimize_infusion
from nipype_dmopt.methods.optimizer.runs.task import TaskOptimizer
from nipype_dmopt.model.design import RunShape, build_design
from nipype_dmopt.model.families import around, double_gammas, half_cosines
from nipype_dmopt.model.hrf import canonical
from nipype_dmopt.options.adaptive import LearningOptions
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import FamilyOptions, NoiseOptions
from nipype_dmopt.steps.first_level.design import make_design, write_design
from nipype_dmopt.steps.first_level.estimate import fit_series, plan_run
from tests.helpers import read_json, read_tsv, write_tsv

from .tiny_runs import (
    VOLUMES,
    delayed_shape,
    events_table,
    options_of,
    prepared,
    series_in_memory,
    task_regressors,
    write_map,
    write_run,
)

ADDED = [f"optimized_{number}" for number in range(1, 5)]
# The canonical HRF's time to peak, and its full width at half its height, in seconds.
CANONICAL_PEAK = 5.0
CANONICAL_WIDTH = 5.26


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("run"))


@pytest.fixture(scope="module")
def run(files):
    """Its first two volumes are censored."""
    return prepared(files, contrasts=["a", "twice=2*a", "any=a;2*a"], dummy_scans=2)[0][0]


def facts_of(run_design):
    return run_design.settings.runs[0]


def optimum(run, family, options, shape=None, weighting=None):
    ordinary = build_design(run.experiment, shape=shape)
    centre = shape or RunShape((canonical(),))
    optimizer = TaskOptimizer(run.experiment, ordinary, RunShape((family,)), centre, options)
    return optimizer.solve(run.contrasts, weighting)


def assert_is_optimum(run_design, design, outcome):
    assert run_design.design.names == design.names
    assert_allclose(run_design.design.matrix, design.matrix, atol=1e-7)
    assert run_design.outcome.objective == pytest.approx(outcome.objective)
    facts = facts_of(run_design)
    assert facts.snr == pytest.approx(outcome.snr)
    assert facts.design_autocorrelation == pytest.approx(outcome.design_autocorrelation)
    assert facts.corrected == outcome.corrected


def test_the_ordinary_design_has_the_canonical_regressors(run):
    run_design = make_design(run)
    assert_allclose(run_design.design.matrix[:, :2], task_regressors(events_table(1)), atol=1e-5)
    assert run_design.added_columns == []
    assert run_design.outcome is None
    assert run_design.parcel_stamp is None
    assert facts_of(run_design).method == "canonical"


def test_the_runs_basis_is_used(files):
    (run,), _ = prepared(files, method="canonical", hrf="fir", fir_length=5)
    assert make_design(run).design.names[:4] == ("a_delay_0", "a_delay_1", "a_delay_2", "b_delay_0")


def test_a_ready_design_is_never_optimised(files):
    design = write_tsv("design.tsv", {"task": np.sin(np.arange(VOLUMES))})
    (run,), options = prepared((files[0], None), design_files=design)
    planned = plan_run(run, None, series_in_memory(run), options)
    assert planned.weighting is None
    assert planned.run_design.design.names == ("task", "constant")
    assert facts_of(planned.run_design).method == "given"


@pytest.mark.parametrize("option", ["hrf_spread", "hrf_family", "hrf_table"])
def test_a_task_design_is_optimised_over_the_family_that_the_options_name(run, option):
    shape = delayed_shape(-1.0, 0.5, 2.0)
    curves = dict(zip("xyz", shape.responses, strict=True))
    table = write_tsv("family.tsv", {"time": shape.times, **curves})
    value, family = {
        "hrf_spread": (1.1, lambda: double_gammas(1.1)),
        "hrf_family": ("half-cosine", half_cosines),
        "hrf_table": (table, lambda: read_responses(table)),
    }[option]
    options = FamilyOptions(**{option: value})
    run_design = make_design(run, None, options)
    assert_is_optimum(run_design, *optimum(run, family(), options))
    assert run_design.added_columns == ADDED
    assert run_design.family == run_design.settings.options[FamilyOptions] == options
    assert facts_of(run_design).method == "optimized"


def test_a_hybrid_fit_optimises_around_its_shape_for_the_runs_own_noise(run):
    shapes = RunShapes(delayed_shape(1.4), "held-out")
    series = series_in_memory(run)
    options = options_of(method="hybrid", hrf_spread=0.9, noise_model="ar1")
    planned = plan_run(run, shapes, series, options)
    assert planned.run_design.added_columns == []
    run_design = fit_series(run, planned, series, options).run_design
    shape = shapes.whole.interpolated()
    ordinary = build_design(run.experiment, shape=shape)
    weighting = NoiseModel(series.data, ordinary, NoiseOptions("ar1")).weighting
    family = around(shape.responses[0], 0.9)
    assert_is_optimum(run_design, *optimum(run, family, options[FamilyOptions], shape, weighting))
    assert facts_of(run_design).method == "hybrid"


@pytest.mark.parametrize(("method", "is_local"), [("adaptive", False), ("hybrid", True)])
def test_other_learned_responses_are_not_optimised(run, method, is_local):
    local = LocalShapes("", "", (0,), (0,), 0.0, {}) if is_local else None
    shapes = RunShapes(delayed_shape(1.4), "held-out", local=local)
    planned = plan_run(run, shapes, None, options_of(method=method))
    assert planned.weighting is None
    assert planned.run_design.shapes is shapes
    late_regressors = task_regressors(events_table(1), delay=1.4)
    assert_allclose(planned.run_design.design.matrix[:, :2], late_regressors, atol=1e-4)


@pytest.mark.parametrize(("asked", "snr"), [(None, 1.0), (2.3, 2.3)])
def test_an_infusion_is_optimised_at_once_over_its_delays(files, asked, snr):
    infusion = {"infusion": (41, 33), "infusion_delays": (6, 9), "censor_last": 55}
    (run,), options = prepared((files[0], None), **infusion, snr=asked)
    ordinary = build_design(run.experiment)
    planned = plan_run(run, None, None, options)
    assert planned.weighting is None
    expected = optimize_infusion(run.experiment, ordinary, 41, 33, (6, 9), snr)
    assert_is_optimum(planned.run_design, *expected)
    assert make_design(run).outcome is None


def test_learned_shapes_are_recorded_by_their_mean_response(run):
    settings = Settings(OptionsInForce(LearningOptions(shape_length=31)))
    shape = delayed_shape(1.3, 1.5, starts=(0, 50))
    run_design = make_design(run, RunShapes(shape, "other subjects", settings=settings))
    facts = facts_of(run_design)
    assert (facts.method, facts.inference) == ("adaptive", "other subjects")
    assert facts.learned_shape_used is True
    assert facts.shape_peak == pytest.approx(CANONICAL_PEAK + 1.4, abs=0.05)
    assert facts.shape_width == pytest.approx(CANONICAL_WIDTH, abs=0.11)  # on a grid of 0.1 s
    assert run_design.settings.options[LearningOptions].shape_length == 31


def test_where_no_shape_was_learned_the_canonical_one_is_recorded(run):
    facts = facts_of(make_design(run, RunShapes(None, "held-out", None, {4: None}, method="local")))
    assert facts.method == "local"
    assert facts.learned_shape_used is False
    assert facts.shape_peak == pytest.approx(CANONICAL_PEAK, abs=0.05)


def test_each_parcel_has_its_own_design_with_the_widest_ones_columns(run):
    """Without a spread or a second member, the whole's family gives it nothing to add."""
    hrf = delayed_shape(0.0)
    table = write_tsv("one.tsv", {"time": hrf.times, "x": delayed_shape(1.0).responses[0]})
    options = FamilyOptions(hrf_table=table)
    parcel_file = write_map("parcels.nii", np.arange(24) % 7)
    shapes = RunShapes(None, "held-out", parcel_file, {5: delayed_shape(2.0), 2: None})
    run_design = make_design(run, shapes, options)
    whole = make_design(run, None, options)
    late = make_design(run, RunShapes(shapes.parcels[5], "held-out"), options)
    assert whole.added_columns == ADDED[:2]
    assert run_design.added_columns == ADDED
    assert run_design.outcome.objective == pytest.approx(whole.outcome.objective)
    assert_allclose(run_design.parcels[5].matrix, late.design.matrix, atol=1e-7)
    for design in run_design.design, run_design.parcels[2]:
        assert design.names == late.design.names
        assert_allclose(design.matrix, np.insert(whole.design.matrix, [4, 4], 0, 1), atol=1e-7)
    assert run_design.parcel_stamp == stamp(parcel_file)
    assert facts_of(run_design).learned_shape_used


def test_the_files_have_a_column_for_each_censored_volume_and_the_t_contrasts(run):
    parcel_file = write_map("parcels.nii", np.arange(24) % 7)
    run_design = make_design(run, RunShapes(None, "held-out", parcel_file), FamilyOptions())
    files = write_design(run, run_design, Path())
    names = [*run_design.design.names, "censored_0", "censored_1"]
    matrix = np.column_stack([run_design.design.matrix, np.eye(VOLUMES, 2)])
    weights = np.outer([1, 2], np.eye(len(names))[0])
    written = [files.design_file, files.sidecar, files.design_mat, files.design_con]
    assert list(map(str, written)) == ["design.tsv", "design.json", "design.mat", "design.con"]
    assert list(read_tsv("design.tsv")) == names
    assert_allclose(read_tsv("design.tsv"), matrix, atol=1e-7)
    assert_allclose(read_vest("design.mat").matrix, matrix, atol=1e-5)
    assert_array_equal(read_vest("design.con").matrix, weights)
    assert list(read_vest("design.con").names) == ["a", "twice"]
    stored = read_record(files.model_file, StoredRunDesign)
    assert_array_equal(stored.design.matrix, run_design.design.matrix)

    sidecar = read_json("design.json")
    assert sidecar["format"] == "dmopt-design"
    assert sidecar["columns"] == names
    assert sidecar["contrast_names"] == ["a", "twice"]
    assert_array_equal(sidecar["contrasts"], weights)
    assert sidecar["objective"] == pytest.approx(run_design.outcome.objective)
    assert sidecar["added_columns"] == ADDED
    assert sidecar["parcel_file"] == parcel_file
    assert sidecar["parcel_stamp"] == stamp(parcel_file)
    assert sidecar["settings"]["method"] == "hybrid"
    assert sidecar["inputs"]["bold"] == list(run.bold)


def test_fsls_files_are_written_only_where_they_are_wanted_and_have_content(run):
    files = write_design(run, make_design(run), Path(), for_fsl=False)
    assert (files.design_mat, files.design_con) == (None, None)
    files = write_design(replace(run, contrasts=run.contrasts[2:]), make_design(run), Path())
    assert files.design_mat.exists()
    assert files.design_con is None

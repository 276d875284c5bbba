"""What `FirstLevelModel.fit` is given, as the tables, masks and options of the command."""

from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.maskers import NiftiMasker
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from nipype_dmopt import FirstLevelModel
from nipype_dmopt.io.images.bold import open_bold, read_mask
from nipype_dmopt.library.arguments import translate
from nipype_dmopt.library.inputs import as_table, run_inputs, runs_in
from tests.helpers import write_image, write_tsv
from tests.steps.tiny_runs import TR, VOLUMES, events_table, on_grid, refused

from .in_memory import volume_image

DATA = np.ones((VOLUMES, 24))
EVENTS = events_table()
CONFOUNDS = np.random.default_rng(0).normal(size=(VOLUMES, 2))
NAMED = pd.DataFrame(CONFOUNDS, index=np.arange(VOLUMES) + 5, columns=["csf", 7])
MASK = np.arange(24) % 5 != 1


def inputs_of(runs=(DATA,), model=None, **given):
    """The inputs and the options, for a `model` with these arguments."""
    parameters = FirstLevelModel(**{"t_r": TR} | (model or {})).get_params()
    arguments = {"events": EVENTS, "confounds": None, "sample_masks": None, "design_matrices": None}
    return run_inputs(runs, arguments | given, parameters, translate(parameters))


def table_in(name):
    return pd.read_csv(StringIO(name.content), sep="\t")


def test_a_table_in_memory_is_written_as_bids_has_it():
    name = as_table(pd.DataFrame({"onset": [1.5, 4], "rt": [np.nan, 0.25]}, index=[8, 9]), "events")
    assert (name, name.content) == ("<events>", "onset\trt\n1.5\tn/a\n4.0\t0.25\n")
    assert as_table(Path("x.tsv"), "events") == str(Path("x.tsv").absolute())
    assert as_table("", "events") == ""
    with refused("<events>", "it is a dict"):
        as_table({}, "events")


def test_a_list_has_runs_unless_it_has_several_3d_images():
    volume = volume_image(DATA[0])
    run = volume_image(DATA)
    assert runs_in(run) == [run]
    assert runs_in((run, run)) == [run, run]
    assert runs_in([volume]) == [volume]
    assert runs_in([volume, volume]) == [[volume, volume]]
    assert runs_in(["a.nii", "b.nii"]) == ["a.nii", "b.nii"]
    with refused("run_imgs is empty", "at least one run."):
        runs_in([])


def test_each_run_gets_its_own_entry_of_every_argument():
    paths = [str(write_tsv(f"events{number}.tsv", EVENTS)) for number in (1, 2)]
    inputs, options = inputs_of(
        [DATA, DATA[:-3]], events=paths, confounds=[None, NAMED[3:]], sample_masks=[None, [0, 2]]
    )
    assert inputs.bold_files == ["<run 1>", "<run 2>"]
    assert inputs.events_files == paths
    assert inputs.confounds_files == [None, "<confounds 2>"]
    assert inputs.outlier_files == ["<sample mask 1>", "<sample mask 2>"]
    censored = [name.content.split() for name in inputs.outlier_files]
    assert censored == [[], [str(volume) for volume in (1, *range(3, VOLUMES - 3))]]
    assert inputs.design_files == inputs.mask_files == []
    assert options == {"tr": TR, "noise_model": "spectral", "confound_columns": "*"}


@pytest.mark.parametrize(("events", "count"), [(EVENTS, 1), ([], 0), ([EVENTS] * 3, 3)])
def test_an_argument_needs_an_entry_for_each_run(events, count):
    with refused("2 runs in run_imgs", f"{count} in events", "one for each run"):
        inputs_of([DATA, DATA], events=events)


def test_a_run_needs_events_a_design_or_an_infusion():
    inputs, _ = inputs_of(model={"infusion": (41, 33)}, events=None)
    assert inputs.events_files == inputs.design_files == inputs.outlier_files == []
    with refused("Give events, or design_matrices."):
        inputs_of(events=None)


@pytest.mark.parametrize("as_given", [np.flatnonzero, np.array, list])
def test_a_sample_mask_has_numbers_or_truth_values(as_given):
    is_kept = ~np.isin(np.arange(VOLUMES), [0, 40, 96])
    inputs, _ = inputs_of(sample_masks=as_given(is_kept))
    assert inputs.outlier_files[0].content.splitlines() == ["0", "40", "96"]


@pytest.mark.parametrize("sample_mask", [[0, 97], np.ones(96, bool), np.zeros((3, 2), int)])
def test_any_other_sample_mask_is_refused(sample_mask):
    with refused("<sample mask 1>", "from 0 to 96", "truth value"):
        inputs_of(sample_masks=sample_mask)


@pytest.mark.parametrize(
    ("confounds", "names"),
    [
        (NAMED, ["csf", "confound_7"]),
        (CONFOUNDS, ["confound_0", "confound_1"]),
        (CONFOUNDS[:, 0].tolist(), ["confound_0"]),
    ],
)
def test_confounds_without_names_get_nilearns(confounds, names):
    table = table_in(inputs_of(confounds=confounds)[0].confounds_files[0])
    assert list(table) == names
    assert_allclose(table, CONFOUNDS[:, : len(names)])


def test_confounds_count_whole_only_in_memory_and_if_none_are_chosen():
    path = write_tsv("confounds.tsv", NAMED)
    inputs, options = inputs_of(confounds=path)
    assert inputs.confounds_files == [str(path)]
    assert "confound_columns" not in options
    _, options = inputs_of(model={"confound_strategy": "none"}, confounds=NAMED)
    assert "confound_columns" not in options


@pytest.mark.parametrize(("confounds", "names"), [(None, []), (NAMED, ["csf", "confound_7"])])
def test_a_polynomial_drift_is_legendres_after_the_confounds(confounds, names):
    model = {"drift_model": "polynomial", "drift_order": 3}
    inputs, options = inputs_of(model=model, confounds=confounds)
    table = table_in(inputs.confounds_files[0])
    x = np.linspace(-1, 1, VOLUMES)
    columns = [CONFOUNDS[:, : len(names)], x, (3 * x**2 - 1) / 2, (5 * x**3 - 3 * x) / 2]
    assert list(table) == [*names, "drift_1", "drift_2", "drift_3"]
    assert_allclose(table, np.column_stack(columns), atol=1e-12)
    assert options["high_pass"] == 0


@pytest.mark.parametrize(
    ("model", "confounds"), [({}, "x.tsv"), ({"confound_columns": "csf"}, NAMED)]
)
def test_a_polynomial_drift_is_refused_where_confounds_are_chosen(model, confounds):
    with refused("A polynomial drift", "Give a DataFrame", "drift_model='cosine'."):
        inputs_of(model={"drift_model": "polynomial"} | model, confounds=confounds)


def test_a_polynomial_drift_serves_several_runs():
    inputs, _ = inputs_of([DATA] * 2, {"drift_model": "polynomial"}, events=[EVENTS] * 2)
    assert [list(table_in(name)) for name in inputs.confounds_files] == [["drift_1"]] * 2


def test_confounds_in_a_file_and_in_memory_need_their_columns_chosen():
    given = {"events": [EVENTS] * 2, "confounds": [write_tsv("confounds.tsv", NAMED), NAMED]}
    with refused("files", "in memory", "confound_columns"):
        inputs_of([DATA] * 2, **given)
    inputs, _ = inputs_of([DATA] * 2, {"confound_columns": "csf"}, **given)
    assert len(inputs.confounds_files) == 2


def test_min_onset_holds_for_events_in_a_file():
    path = write_tsv("events.tsv", {"onset": [-8, 11], "duration": 2})
    (name,) = inputs_of(model={"min_onset": -2}, events=path)[0].events_files
    assert list(table_in(name)["onset"]) == [11]
    with refused("min_onset", "'onset'"):
        inputs_of(model={"min_onset": -2}, events=pd.DataFrame({"start": [3]}))


@pytest.mark.parametrize(("min_onset", "first"), [(-24, 0), (-5, 2)])
def test_early_events_are_dropped_only_if_min_onset_is_changed(min_onset, first):
    """The first volume is sampled at 0.5 s."""
    events = pd.DataFrame({"onset": [-30, -4.6, -4.5, 11], "duration": 2})
    model = {"t_r": 2, "slice_time_ref": 0.25, "min_onset": min_onset}
    (name,) = inputs_of(model=model, events=events)[0].events_files
    assert name == "<events 1>"
    assert_array_equal(table_in(name), events[first:])


@pytest.mark.parametrize(("high_pass", "as_files"), [(None, False), (0.03, True)])
def test_nilearn_builds_the_design_of_its_own_responses(high_pass, as_files):
    settings = {"hrf_model": "fir", "fir_delays": [1, 3], "high_pass": high_pass}
    confounds = pd.DataFrame(CONFOUNDS, columns=["csf", "pulse"])
    given = {"events": EVENTS, "confounds": confounds}
    if as_files:
        EVENTS.to_csv("events.csv", sep=";", index=False)
        confounds.to_csv("confounds.csv")  # with its index, which has no name
        given = {"events": "events.csv", "confounds": "confounds.csv"}
    inputs, options = inputs_of(model=settings | {"slice_time_ref": 0.3}, **given)
    times = 0.3 * TR + TR * np.arange(VOLUMES)
    settings["high_pass"] = high_pass or 1 / 128
    expected = make_first_level_design_matrix(times, EVENTS, add_regs=confounds, **settings)
    assert inputs.design_files == ["<design 1>"]
    assert_frame_equal(table_in(inputs.design_files[0]), expected.reset_index(drop=True))
    assert inputs.events_files == inputs.confounds_files == []
    assert "high_pass" not in options


def test_nilearns_design_gets_the_models_drift_and_needs_no_confounds():
    model = {"hrf_model": "glover", "drift_model": "polynomial", "drift_order": 2}
    (design,) = inputs_of(model=model)[0].design_files
    assert list(table_in(design)) == ["a", "b", "drift_1", "drift_2", "constant"]


@pytest.mark.parametrize(
    ("index", "t_r", "tr"),
    [
        (0.4 + 1.25 * np.arange(VOLUMES), None, 1.25),
        (0.4 + 1.25 * np.arange(VOLUMES), 0.8, 0.8),
        (3 * np.arange(VOLUMES), None, 2),
        ([0.5, 2.0], None, 1.5),
        ([0.5], None, 2),
    ],
)
def test_a_ready_design_gives_the_tr_by_its_times_unless_one_is_known(index, t_r, tr):
    design = pd.DataFrame({"task": 1.0}, index=index)
    model = {"t_r": t_r, "hrf_model": "glover"}
    inputs, options = inputs_of(model=model, events=None, design_matrices=design)
    assert options["tr"] == pytest.approx(tr)
    assert list(table_in(inputs.design_files[0])) == ["task"]


def test_an_images_own_tr_serves_a_ready_design():
    path = write_image(Path("bold.nii"), on_grid(DATA), TR)
    _, options = inputs_of([path], {"t_r": None}, design_matrices=NAMED)
    assert "tr" not in options


@pytest.mark.parametrize("argument", ["confounds", "design_matrices"])
def test_data_whose_locations_are_as_many_as_a_tables_rows_look_transposed(argument):
    with refused("<run 1> has 24 volumes of 97 locations", "transposed"):
        inputs_of([DATA.T], **{argument: NAMED})
    inputs_of([np.ones((VOLUMES, VOLUMES))], **{argument: NAMED})
    inputs_of([DATA], **{argument: "x" * 20 + ".tsv"})  # a path of 24 characters is no table


@pytest.mark.parametrize("run", [DATA, volume_image(DATA)], ids=["array", "image"])
@pytest.mark.parametrize(
    ("mask_img", "name", "expected"),
    [(False, "<every location>", True), (MASK, "<mask_img>", MASK)],
)
def test_a_mask_may_be_false_or_have_a_value_for_each_location(run, mask_img, name, expected):
    inputs, _ = inputs_of([run], {"mask_img": mask_img})
    assert inputs.mask_files == [name]
    mask = read_mask(inputs.mask_files, open_bold(inputs.bold_files[0]))
    assert_array_equal(mask, np.broadcast_to(expected, 24))


def test_a_mask_may_be_a_list_an_image_or_a_maskers():
    image = volume_image(MASK)
    fitted_masker = NiftiMasker()
    fitted_masker.mask_img_ = image
    for mask_img in MASK.tolist(), image, NiftiMasker(image), fitted_masker:
        (name,) = inputs_of(model={"mask_img": mask_img})[0].mask_files
        assert name == "<mask_img>"
        assert_array_equal(name.content.volume(0), MASK)
    assert inputs_of(model={"mask_img": NiftiMasker()})[0].mask_files == []
    with refused("<mask_img>", "one value a location"):
        inputs_of(model={"mask_img": on_grid(MASK)})

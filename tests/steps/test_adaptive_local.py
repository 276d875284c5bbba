"""The files of a response for each location, and which of them serve a subject's runs."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nipype_dmopt.io.held import InMemory
from nipype_dmopt.io.images.spaces import Grid, MaskedSpace
from nipype_dmopt.io.stored.local import ResponseFile, checksum_of
from nipype_dmopt.io.stored.provenance import Provenance, RunFiles, Settings
from nipype_dmopt.io.stored.records import read_record
from nipype_dmopt.io.stored.shapes import LocalMaps, LocalShapes, RunShapes, Shape
from nipype_dmopt.methods.adaptive.dataset import Dataset
from nipype_dmopt.methods.adaptive.local import (
    LocalResponses,
    TrainedPriors,
    learn_responses,
    train,
)
from nipype_dmopt.methods.adaptive.mixture import CLEAR_Z
from nipype_dmopt.methods.adaptive.reduction import Amplitude
from nipype_dmopt.model import library
from nipype_dmopt.options.adaptive import AdaptiveOptions, LearningMethodOptions, LearningOptions
from nipype_dmopt.options.base import OptionsInForce
from nipype_dmopt.options.first_level import DataOptions, NoiseOptions
from nipype_dmopt.resources import Resources
from nipype_dmopt.steps.adaptive.learn import adapt, learn_shapes
from nipype_dmopt.steps.adaptive.local import durations_of, with_local, write_local
from nipype_dmopt.steps.adaptive.reduction import reduce_runs
from tests.helpers import AFFINE, read_json

from . import runs_to_learn_from as tiny
from . import shapes_by_hand as given
from .runs_to_learn_from import GRID, VOXELS, assert_alike, true_hrf
from .tiny_runs import assert_says

LOCAL = OptionsInForce(LearningMethodOptions("local"), NoiseOptions("ols"))
FEATURES = ["timeToPeak", "timeToPeakSD", "width", "widthSD", "evidence"]
PROVENANCE = Provenance(settings=Settings(OptionsInForce()), inputs=(RunFiles(("x.nii",)),))
LOCATIONS = np.array([1, 4, 5, 9, 14, 15, 22])
# Of features made by hand. The first five locations respond clearly, and the next just fails to.
EVIDENCE = [3.2, 9.0, 4.4, 12.5, 5.0, CLEAR_Z, -0.3]
PEAKS = np.array([6.314, 4.123, 5.557, 7.9, 3.2, 1.0, 11.0])
NO_TRAINING = TrainedPriors({}, {}, None, {}, {})


def responses_by_hand(later=0.0):
    """Return features of brief and of sustained responses. None of the latter is clear."""
    brief = [PEAKS + later, PEAKS / 10, PEAKS + 0.5, PEAKS / 20, EVIDENCE]
    return LocalResponses(None, None, np.array([brief, np.divide(brief, 7)]))


def described(by_group, masked_space=None, training=NO_TRAINING, datasets=(), folder=None):
    if masked_space is None:
        masked_space = MaskedSpace(Grid(GRID, AFFINE), LOCATIONS)
    sets = given.response_sets()
    return write_local(sets, by_group, datasets, training, masked_space, PROVENANCE, folder)


def test_each_group_and_kind_has_its_maps_and_the_quartiles_of_its_clear_locations(tmp_path):
    by_group = {None: responses_by_hand(), "very old": responses_by_hand(later=1.0)}
    learned = described(by_group, folder=tmp_path)
    widths = [4.62, 6.06, 6.81]
    expected = [
        LocalMaps("brief", None, "", 5, [4.12, 5.56, 6.31], widths),
        LocalMaps("sustained", None, "desc-sustained_", 0, None, None),
        LocalMaps("brief", "very old", "group-veryOld_", 5, [5.12, 6.56, 7.31], widths),
        LocalMaps("sustained", "very old", "group-veryOld_desc-sustained_", 0, None, None),
    ]
    assert_alike(learned.local.maps, expected, 1e-9)
    assert learned.local.extension == ".nii.gz"
    assert learned.local.checksum == checksum_of(tmp_path / "shape_responses.npz")
    assert learned.warnings == []
    assert sorted(learned.files) == sorted(tmp_path.iterdir())

    features = np.concatenate([responses.features for responses in by_group.values()])
    for maps, values_by_feature in zip(expected, features, strict=True):
        for name, values in zip(FEATURES, values_by_feature, strict=True):
            stem = f"{maps.start}stat-{name}_statmap"
            written = tiny.read_map(f"{stem}.nii.gz")
            assert_allclose(written[LOCATIONS], values, 1e-6)
            assert np.isnan(np.delete(written, LOCATIONS)).all()
            sidecar = read_json(f"{stem}.json")
            assert sidecar["statistic"] == name
            assert sidecar["units"] == ("none" if name == "evidence" else "s")
            assert sidecar["dynamics"] == maps.kind
            assert sidecar["description"]
            assert sidecar["inputs"] == [{"bold": ["x.nii"]}]


@pytest.mark.parametrize(("n_locations", "is_warned"), [(2_499, False), (2_500, True)])
def test_no_more_clear_locations_than_two_in_a_thousand_are_warned_of(n_locations, is_warned):
    masked_space = MaskedSpace(Grid((25, 10, 10), AFFINE), np.arange(n_locations))
    learned = described({None: responses_by_hand()}, masked_space)
    assert ["No location responds clearly" in note for note in learned.warnings] == [
        True
    ] * is_warned
    assert learned.files == []
    assert learned.local.checksum == ""


def test_an_echo_and_a_lag_among_conditions_of_one_kind_are_warned_of(tmp_path):
    events = tiny.timing(0, {"a": 1.3, "b": 2.1, "block": 8.5})
    truth = {"heights": 9.0, "delays": {"a": -0.5, "b": 2.5, "block": -3.0}}
    runs = tiny.checked_runs([tiny.write_run(tmp_path, 0, events, **truth)])
    reduced = reduce_runs(runs, [None], LOCAL, Resources(), None, everywhere=True)
    prior = np.zeros(library.prior().shape)
    prior[30, [library.CANONICAL_FORM, -1]] = [0.3, 0.7]
    training = replace(NO_TRAINING, anchors={"brief": LOCATIONS}, priors={"brief": prior.ravel()})
    datasets = [Dataset(reduced.amplitudes, reduced.read_all)]
    echo, lag = described({None: responses_by_hand()}, None, training, datasets).warnings
    assert_says(echo, "about 11 s")
    assert_says(lag, "'b' responds about", "later than 'a', in")


def test_merged_conditions_share_their_duration():
    amplitudes = [Amplitude(("a", "c"), 1.3), Amplitude(("b",), 9.1)]
    assert durations_of(amplitudes) == {"a": 1.3, "c": 1.3, "b": 9.1}


@pytest.mark.parametrize(("middle", "kind"), [(7.9, 0), (8.0, 1)])
def test_the_one_shape_of_a_run_is_the_typical_local_response_with_its_delay(middle, kind):
    sets = given.response_sets()
    durations = {"a": 0.5, "b": middle, "c": 30.0}
    local = LocalShapes("x.npz", "0", sets=(2, 0), starts=(0, 37), delay=0.63, durations=durations)
    file = ResponseFile(InMemory("responses", sets))
    shapes = with_local(RunShapes(None, "held-out"), local, file)
    assert shapes.method == "local"
    assert shapes.local == local
    assert shapes.inference == "held-out"
    assert shapes.whole.starts == (0, 37)
    assert shapes.whole.unit_duration == middle
    curves = [true_hrf(shapes.whole.times, delay + 0.63) for delay in given.CURVE_DELAYS]
    assert_allclose(shapes.whole.responses, sets.typical[[2, 0], kind] @ curves, atol=1e-4)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The runs respond about 3 s late, and lack voxels 0 and 6."""
    folder = tmp_path_factory.mktemp("runs")
    truth = {"heights": 1.5, "delays": np.resize([3.4, 2.9, 1.2], VOXELS)}
    files = [tiny.write_run(folder, seed, empty=[6 * seed], **truth) for seed in range(2)]
    return tiny.checked_runs(files)


def learned_from(read, reduced, eligible):
    """Return the responses that one reader's equations give, and their training."""
    datasets = [Dataset(reduced.amplitudes, read)]
    count = len(reduced.locations)
    (training,) = train(datasets, [np.array([0])], count, eligible)
    (responses,) = learn_responses(datasets, [training], [(0, None)], count)
    return responses, training


def assert_stores(file, number, responses):
    assert_alike(file.at(number, file.sets.locations), responses.coefficients, 2e-3)
    assert_alike(file.sets.typical[number], responses.typical)


def test_each_run_is_fitted_under_the_others_responses_and_those_of_all_are_published(runs):
    is_learned = np.arange(VOXELS) % 3 < 2
    learning = LearningOptions(learn_mask=tiny.write_map("learn.nii", is_learned))
    options = LOCAL | OptionsInForce(learning, DataOptions(scaling="none"))
    folder = Path().absolute()
    files = adapt(runs, (), options, Resources(), folder)

    reduced = reduce_runs(runs, [None] * 2, options, Resources(), None, everywhere=True)
    locations = np.setdiff1d(np.arange(VOXELS), [0, 6])
    eligible = np.flatnonzero(is_learned[locations])
    read_all, *read_others = reduced.readers(hold_out=True)
    responses, training = learned_from(read_all, reduced, eligible)
    shape = read_record(files.shape_file, Shape)
    published = ResponseFile.beside(files.shape_file, shape.local)
    assert len(published.sets.coefficients) == 1
    assert_stores(published, 0, responses)
    assert_array_equal(published.sets.locations, locations)
    assert_alike(published.sets.anchors, {"brief": locations[eligible]})
    assert_alike(published.sets.reference, training.reference)
    assert published.sets.space.matches(Grid(GRID, AFFINE))
    assert_allclose(published.sets.curves[:, 0], true_hrf(published.sets.times), atol=1e-6)

    peak_map = folder / "stat-timeToPeak_statmap.nii.gz"
    assert peak_map in files.local_files
    assert_alike(tiny.read_map(peak_map)[locations], responses.features[0, 0])
    sidecar = read_json("stat-timeToPeak_statmap.json")
    assert sidecar["settings"]["scaling"] == "none"
    assert [inputs["bold"] for inputs in sidecar["inputs"]] == [list(run.bold) for run in runs]
    (note,) = files.warnings
    assert_says(note, "s later than the canonical")

    held_out = folder / "held_out.npz"
    for fold, path in enumerate(files.run_shapes):
        expected = LocalShapes(
            str(held_out), checksum_of(held_out), (fold,), (0,), 0.0, tiny.DURATIONS
        )
        assert read_record(path, RunShapes).local == expected
        others, _ = learned_from(read_others[fold], reduced, eligible)
        assert_stores(ResponseFile(held_out), fold, others)


def test_a_lone_runs_quarters_have_a_set_each_which_stays_in_memory(runs):
    learned = learn_shapes(runs[:1], (), LOCAL, Resources())
    (shapes,) = learned.of_runs
    assert shapes.local.sets == (0, 1, 2, 3)
    assert shapes.local.starts == (0, 20, 41, 62)
    assert shapes.local.checksum == ""
    assert len(ResponseFile(shapes.local.path).sets.coefficients) == 5
    assert learned.local.files == []
    assert list(Path().iterdir()) == []


def test_on_the_same_data_all_runs_get_the_one_set_and_its_warnings(tmp_path):
    files = [tiny.write_run(tmp_path, seed, heights=0.0) for seed in range(2)]
    options = LOCAL | OptionsInForce(AdaptiveOptions(inference="same-data"))
    learned = learn_shapes(tiny.checked_runs(files), (), options, Resources())
    assert [shapes.local.sets for shapes in learned.of_runs] == [(0,), (0,)]
    assert len(ResponseFile(learned.of_runs[0].local.path).sets.coefficients) == 1
    (note,) = learned.shape.warnings
    assert_says(note, "No location responds clearly")

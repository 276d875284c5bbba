"""Our BIDS layout finds what pybids finds, in datasets that use much of the standard."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
from bids import BIDSLayout
from bids.layout import Query, parse_file_entities

from nipype_dmopt.io.bids import layout, pairing
from nipype_dmopt.io.images.clock import RAW_RUN, TIMING_KEYS
from nipype_dmopt.io.inheritance import BidsFile, inherited_sidecars, merged, raw_run_of

# Each scan, and the events file that it should get. The two echoes are combined in the derivative.
SCANS = {
    "sub-01_ses-a_task-x_run-1": "sub-01_ses-a_task-x_run-1",
    "sub-01_ses-a_task-x_run-10": "sub-01_ses-a_task-x",
    "sub-01_ses-b_task-x_acq-fast_run-02": "sub-01_task-x",
    "sub-02_task-x_run-001": "task-x",
    "sub-02_task-y_acq-multi": "sub-02_task-y_acq-multi",
    "sub-02_task-rest": None,
}
MULTI_ECHO = "sub-02_task-y_acq-multi"
SPACES = ("", "_space-T1w", "_space-MNI152NLin2009cAsym_res-2", "_space-MNI152NLin2009cAsym_res-1")
# By their paths without `_bold.json`. Each level overrides some keys, and inherits the others.
RAW_SIDECARS = {
    "task-x": {"RepetitionTime": 2.0, "SliceTiming": [0, 1], "TaskName": "x"},
    "task-y": {"RepetitionTime": 3.0},
    "task-rest": {"RepetitionTime": 0.8},
    "sub-01/sub-01_task-x": {"RepetitionTime": 2.1, "DelayTime": 0.1},
    "sub-01/ses-a/sub-01_ses-a_task-x": {"RepetitionTime": 2.2},
    "sub-01/ses-a/func/sub-01_ses-a_task-x_run-1": {"RepetitionTime": 2.3},
    "sub-01/ses-b/sub-01_ses-b_task-x_acq-fast": {"RepetitionTime": 1.0, "SliceTiming": [0, 0.5]},
    "sub-01/ses-b/sub-01_ses-b_task-x_acq-slow": {"RepetitionTime": 9.0},
    "sub-02/func/sub-02_task-x_run-1": {"DelayTime": 0.2},  # padded otherwise than its run
    f"sub-02/func/{MULTI_ECHO}_echo-1": {"EchoTime": 0.01, "DelayTime": 0.3},
    f"sub-02/func/{MULTI_ECHO}_echo-2": {"EchoTime": 0.03, "DelayTime": 0.3},
}
DERIVED_SIDECARS = {
    "task-x": {"StartTime": 0.5},
    "sub-01/ses-a/func/sub-01_ses-a_task-x_run-1_space-T1w_desc-preproc": {
        "RepetitionTime": 2.4,
        "StartTime": 1.2,
    },
}
EVENTS = (
    "task-x",
    "sub-01/sub-01_task-x",
    "sub-01/ses-a/sub-01_ses-a_task-x",
    "sub-01/ses-a/func/sub-01_ses-a_task-x_run-1",
    f"sub-02/func/{MULTI_ECHO}",
)
SCAN_ENTITIES = ("subject", "session", "task", "acquisition", "run")
PREPROCESSED = {"suffix": "bold", "desc": "preproc", "extension": ".nii.gz"}


def write(path, content=None):
    """Neither layout opens an image or a table, so only JSON files need any content."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("" if content is None else json.dumps(content))


def stem_in(root, scan):
    """The path of a scan's files, up to their further entities."""
    folders = [part for part in scan.split("_") if part.startswith(("sub-", "ses-"))]
    return root.joinpath(*folders, "func", scan)


def write_raw(root):
    write(root / "dataset_description.json", {"Name": "Raw", "BIDSVersion": "1.10.0"})
    for scan in SCANS:
        echoes = ("_echo-1", "_echo-2") if scan == MULTI_ECHO else ("",)
        for echo in echoes:
            write(Path(f"{stem_in(root, scan)}{echo}_bold.nii.gz"))
    for stem, metadata in RAW_SIDECARS.items():
        write(root / f"{stem}_bold.json", metadata)
    for stem in EVENTS:
        write(root / f"{stem}_events.tsv")


def write_derivative(root):
    description = {"Name": "Derived", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    write(root / "dataset_description.json", description | {"GeneratedBy": [{"Name": "fMRIPrep"}]})
    for scan in SCANS:
        stem = stem_in(root, scan)
        # The confounds' run is padded otherwise than that of the images.
        write(Path(f"{stem}_desc-confounds_timeseries.tsv".replace("_run-0", "_run-")))
        write(Path(f"{stem}_space-T1w_boldref.nii.gz"))
        write(Path(f"{stem}_space-T1w_desc-smoothAROMAnonaggr_bold.nii.gz"))
        for space in SPACES:
            write(Path(f"{stem}{space}_desc-preproc_bold.nii.gz"))
            if "task-rest" not in scan or not space:  # this mask must not serve other spaces
                write(Path(f"{stem}{space}_desc-brain_mask.nii.gz"))
    write(root / "sub-02/anat/sub-02_space-T1w_desc-brain_mask.nii.gz")
    for stem, metadata in DERIVED_SIDECARS.items():
        write(root / f"{stem}_bold.json", metadata)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """pybids' layouts of a raw dataset and its derivative, and our runs with their files."""
    raw_root = tmp_path_factory.mktemp("bids").resolve()
    derived_root = raw_root / "derivatives" / "fmriprep"
    write_raw(raw_root)
    write_derivative(derived_root)
    raw_files = layout.index(raw_root, [])
    derived_files = layout.index(layout.find_derivatives(raw_root, raw_root / "out"), [])
    runs = []
    for subject in ("01", "02"):
        raw = raw_files[None] + raw_files[subject]
        derived = derived_files[None] + derived_files[subject]
        runs += [
            pairing.files_of_run(bold, raw, derived)
            for bold in layout.preprocessed_runs(derived, [])
        ]
    assert len(runs) == len(SCANS) * len(SPACES)
    return SimpleNamespace(
        raw=BIDSLayout(raw_root, validate=False),
        derived=BIDSLayout(derived_root, validate=False, is_derivative=True),
        files=derived_files["01"] + derived_files["02"],
        runs=runs,
    )


def sharing(files, run, names):
    """The paths of those of pybids' files that have the run's values of these entities.

    pybids' own parser reads the run's name. A query for each run would be too slow.
    """
    entities = parse_file_entities(str(run.bold.path))
    paths = []
    for file in files:
        if all(file.entities.get(name) == entities.get(name) for name in names):
            paths.append(file.path)
    return paths


@pytest.mark.parametrize(
    "filters",
    [
        {},
        {"subject": "02"},
        {"session": "a", "run": 1},
        {"session": None},
        {"run": [2, 10]},
        {"run": "01"},
        {"task": ["y", "rest"]},
        {"acquisition": "fast"},
        {"acquisition": "*"},
        {"space": "MNI152NLin2009cAsym", "res": "2"},
        {"space": None},
        {"desc": "smoothAROMAnonaggr"},
    ],
    ids=str,
)
def test_the_same_runs_pass_a_filter(study, filters):
    query = {name: Query.ANY if value == "*" else value for name, value in filters.items()}
    expected = study.derived.get(return_type="file", **(PREPROCESSED | query))
    runs = layout.preprocessed_runs(study.files, [filters])
    assert expected
    assert sorted(str(run.path) for run in runs) == sorted(expected)


def test_the_same_entities(study):
    for dataset in (study.raw, study.derived):
        for path in dataset.get(extension=[".nii.gz", ".tsv"], return_type="file"):
            expected = {}
            for name, value in dataset.parse_file_entities(path).items():
                expected[layout.LONG_NAMES.get(name, name)] = str(value)
            expected.pop("datatype", None)
            file = BidsFile.of(Path(path))
            assert file.written | {"suffix": file.suffix, "extension": file.extension} == expected


def test_the_same_metadata_of_raw_runs(study):
    for path in study.raw.get(suffix="bold", extension=".nii.gz", return_type="file"):
        assert merged(inherited_sidecars(path)) == study.raw.get_metadata(path), path


def test_a_preprocessed_run_has_its_own_metadata_over_its_raw_runs(study):
    """pybids does not inherit across datasets, so the test joins its two answers."""
    raw_images = study.raw.get(suffix="bold", extension=".nii.gz")
    for run in study.runs:
        path = str(run.bold.path)
        echoes = sharing(raw_images, run, SCAN_ENTITIES)
        expected = study.raw.get_metadata(echoes[-1]) | study.derived.get_metadata(path)
        assert merged(inherited_sidecars(path)) == expected, path
        timing = {key: value for key, value in expected.items() if key in TIMING_KEYS}
        assert run.metadata == timing | {RAW_RUN: echoes[0]}, path
        assert str(raw_run_of(path)) == echoes[0]


def test_the_same_events(study):
    for scan, events_stem in SCANS.items():
        runs = [run for run in study.runs if run.bold.path.name.startswith(f"{scan}_")]
        assert len(runs) == len(SPACES)
        # Without `all_`, pybids gives up at the first folder that has the events of any run.
        nearest_first = study.raw.get_nearest(
            runs[0].metadata[RAW_RUN],
            suffix="events",
            extension=".tsv",
            ignore_strict_entities=["suffix", "extension"],
            all_=True,
        )
        expected = None
        if events_stem:
            expected = nearest_first[0]
            assert Path(expected).name == f"{events_stem}_events.tsv"
        for run in runs:
            assert run.events == expected
            assert sorted(run.all_events) == sorted(nearest_first)


def test_the_same_masks_and_confounds(study):
    masks = study.derived.get(suffix="mask", desc="brain")
    tables = study.derived.get(desc="confounds", extension=".tsv")
    for run in study.runs:
        expected_masks = sharing(masks, run, (*SCAN_ENTITIES, "space", "res"))
        assert [run.mask] == (expected_masks or [None]), run.bold.path
        (expected_table,) = sharing(tables, run, SCAN_ENTITIES)
        assert run.confounds == expected_table
        assert pairing.confounds_beside(str(run.bold.path)) == expected_table
    assert sum(run.mask is None for run in study.runs) == len(SPACES) - 1

"""Each source of a run's clock in "Time" of docs/inputs.md, on cases worked out by hand."""

import json
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest

from nipype_dmopt.errors import InputError
from nipype_dmopt.io.images.bold import Bold, open_bold
from nipype_dmopt.io.images.clock import RAW_RUN, read_clock
from nipype_dmopt.io.images.headers import HeaderTime
from nipype_dmopt.io.images.spaces import Surface
from nipype_dmopt.options.first_level import TimingOptions
from tests.helpers import write_image

HEADER = HeaderTime(1.6, has_unit=True)


def clock_of(sidecar, header=HEADER, **options):
    """The clock of a run of 7 volumes."""
    bold = Bold(("run.nii",), (), Surface(3), (7,), header)
    return read_clock(bold, TimingOptions(**options), sidecar)


def raw_run(volumes, path="raw.nii"):
    return write_image(Path(path), np.ones((2, 1, 1, volumes)), 1.6)


@pytest.mark.parametrize(
    ("option", "sidecar", "tr", "source", "n_overruled"),
    [
        (0.9, {"RepetitionTime": 1.1, "VolumeTiming": [0, 1.3]}, 0.9, "--tr", 3),
        (None, {"RepetitionTime": 1.1, "VolumeTiming": [0, 1.3]}, 1.1, "the sidecar", 2),
        (None, {"VolumeTiming": [0, 1.3]}, 1.3, "the sidecar's VolumeTiming", 1),
        (None, {"VolumeTiming": [0, 0.73, 1.4, 2.1]}, 0.7, "the sidecar's VolumeTiming", 1),
        (None, {"VolumeTiming": [0, 21, 40]}, 20, "the sidecar's VolumeTiming", 1),
        (None, {"VolumeTiming": [0.4]}, 1.6, "the header", 0),
        (None, {"VolumeTiming": []}, 1.6, "the header", 0),
        (None, {"RepetitionTime": 1.6015}, 1.6015, "the sidecar", 0),
        (None, {"RepetitionTime": 1.6017}, 1.6017, "the sidecar", 1),
        (None, {"RepetitionTime": 0.02}, 0.02, "the sidecar", 1),
        (None, {"RepetitionTime": 30}, 30, "the sidecar", 1),
    ],
)
def test_the_tr_is_the_first_that_is_stated(option, sidecar, tr, source, n_overruled):
    clock = clock_of(sidecar, tr=option)
    assert (clock.tr, clock.tr_source) == (tr, source)
    assert len(clock.notes) == n_overruled
    if n_overruled:
        assert clock.notes[-1].startswith("run.nii")
        assert f"{tr:g} s from {source}, though the header says 1.6 s" in clock.notes[-1]


@pytest.mark.parametrize(
    ("sidecar", "cause"),
    [
        ({"RepetitionTime": 0.019}, r"0.019 s in the sidecar is implausible\. Pass --tr"),
        ({"RepetitionTime": 30020}, r"30020 s in the sidecar is implausible\. Pass --tr"),
        ({"RepetitionTime": 1600}, r"implausible\. It may be in milliseconds\. Pass --tr"),
        ({"RepetitionTime": "1.6"}, "RepetitionTime = '1.6'"),
        ({"RepetitionTime": True}, "RepetitionTime = True"),
        ({"StartTime": float("nan")}, "StartTime = nan"),
        ({"StartTime": -1e9}, "StartTime = -1000000000"),
        ({"ScanStart": "8"}, "ScanStart = '8'"),
        ({"ScanStart": "8", "StartTime": 0.3}, "ScanStart = '8'"),
        ({"DelayTime": [1]}, r"DelayTime = \[1\]"),
        ({"AcquisitionDuration": "1"}, "AcquisitionDuration = '1'"),
        ({"SliceTiming": 0.4}, "SliceTiming that is not a list"),
        ({"SliceTiming": [0, None]}, "SliceTiming that is not a list"),
        ({"VolumeTiming": [0, "2"]}, "VolumeTiming = '2'"),
        ({"VolumeTiming": [0, 0.66, 1.4, 2.1]}, r"steps of 0.66 to 0.74 s\. Only evenly"),
        ({"SoftwareFilters": {"High-pass filter": {"cutoff (Hz)": "x"}}}, "High-pass cutoff"),
        ({"SoftwareFilters": {"Low-pass filter": {"cutoff (Hz)": "x"}}}, "Low-pass cutoff"),
        ({"SoftwareFilters": {"Low-pass": {"cutoff (Hz)": 0.1, "Filter order": "x"}}}, "order ="),
    ],
)
def test_a_sidecar_that_cannot_be_right_is_refused(sidecar, cause):
    with pytest.raises(InputError, match=f"run.nii.*{cause}"):
        clock_of(sidecar)


def test_a_run_that_is_only_planned_needs_a_tr():
    clock = read_clock(None, TimingOptions(tr=1.3))
    assert (clock.tr, clock.start, clock.cut, clock.band, clock.notes) == (1.3, 0.65, 0, None, [])
    with pytest.raises(InputError, match="^the run has no repetition time"):
        read_clock(None, TimingOptions())


@pytest.mark.parametrize(
    ("header", "sidecar", "is_doubted"),
    [
        (HeaderTime(1.0), {}, True),
        (HeaderTime(1.0, has_unit=True), {}, False),
        (HeaderTime(2.0), {}, False),
        (HeaderTime(1.0), {"RepetitionTime": 1}, False),
        (HeaderTime(), {"RepetitionTime": 1}, False),
    ],
)
def test_only_a_headers_tr_of_one_with_no_unit_is_doubted(header, sidecar, is_doubted):
    notes = clock_of(sidecar, header).notes
    assert len(notes) == is_doubted
    assert all("placeholder. If the TR is not 1 s" in note for note in notes)


def test_volume_timing_that_starts_late_names_the_shift_that_allows_for_it():
    (note,) = clock_of({"VolumeTiming": [4.3, 5.9, 7.5]}).notes
    assert note.startswith("run.nii") and "--onset-shift -4.3" in note


@pytest.mark.parametrize(
    ("sidecar", "start", "source"),
    [
        ({"StartTime": 0, "ScanStart": 0.3, "DelayTime": 1}, 0, "sidecar's StartTime"),
        ({"ScanStart": 0.3, "DelayTime": 1}, 0.3, "sidecar's ScanStart"),
        ({"ScanStart": 1.0}, 1.0, "sidecar's ScanStart"),
        ({"DelayTime": 0.5, "FrameAcquisitionDuration": 0.7}, 0.55, "sidecar's DelayTime"),
        ({"DelayTime": 0, "FrameAcquisitionDuration": 0.7}, 0.8, "middle of the TR"),
        ({"DelayTime": 0.049}, 0.7755, "sidecar's DelayTime"),
        ({"DelayTime": 0.047}, 0.8, "middle of the TR"),
        ({"FrameAcquisitionDuration": 0.7, "AcquisitionDuration": 0.9}, 0.35, "s FrameAcq"),
        ({"AcquisitionDuration": 0.9, "SliceTiming": [0, 0.2]}, 0.45, "s AcquisitionDuration"),
        ({"AcquisitionDuration": 1.6, "SliceTiming": [0, 0.2]}, 0.8, "middle of the TR"),
        ({"AcquisitionDuration": 11.2, "SliceTiming": [0, 0.2]}, 0.2, "sidecar's SliceTiming"),
        ({"SliceTiming": [0.7, 0, 0.1, 0.2, 0.7, 0]}, 0.4, "sidecar's SliceTiming"),
        ({"SliceTiming": [0, 0.95]}, 0.8, "middle of the TR"),
        ({"SliceTiming": [0.3, 0.3], "AcquisitionDuration": 0}, 0.8, "middle of the TR"),
    ],
)
def test_the_first_volume_is_sampled_as_the_best_source_says(sidecar, start, source):
    clock = clock_of(sidecar)
    assert clock.start == pytest.approx(start)
    assert source in clock.start_source
    assert clock.start_source.startswith("the ")
    assert clock.notes == []


def test_slice_time_ref_is_a_share_of_the_tr_and_wins():
    clock = clock_of({"StartTime": 0.1}, slice_time_ref=0.3)
    assert (clock.start, clock.start_source) == (pytest.approx(0.48), "--slice-time-ref")


@pytest.mark.parametrize(
    ("offset", "start", "source"),
    [
        (0.3, 0.3, "the header's time offset"),
        (1.6, 0.8, "the middle of the TR"),
        (-0.3, 0.8, "the middle of the TR"),
    ],
)
def test_a_headers_time_offset_counts_only_within_the_tr(offset, start, source):
    clock = clock_of({}, HeaderTime(1.6, has_unit=True, offset=offset))
    assert (clock.start, clock.start_source) == (start, source)


@pytest.mark.parametrize("delay", [1.6, 2.1, -0.33])
def test_an_acquisition_that_does_not_fit_the_tr_is_passed_over_with_a_warning(delay):
    clock = clock_of({"DelayTime": delay, "AcquisitionDuration": 0.9})
    assert clock.start == 0.45
    (note,) = clock.notes
    assert note.startswith("run.nii") and "DelayTime does not fit a TR of 1.6 s" in note


@pytest.mark.parametrize(
    ("sidecar", "options", "cut", "start"),
    [
        ({"ScanStart": 4.8}, {}, 3, 4.8 + 0.8),  # 4.8/1.6 falls just short of 3 in floats
        ({"ScanStart": 6.4 + 1e-9}, {}, 4, 6.4 + 0.8),
        ({"ScanStart": 5.1}, {}, 3, 5.1),
        ({"ScanStart": 1.6}, {}, 1, 1.6 + 0.8),
        ({"ScanStart": 6.4}, {"cut_volumes": "end"}, 0, 0.8),
        ({"ScanStart": 6.4, "StartTime": 6.4}, {}, 0, 6.4),
        ({"ScanStart": 4.8, "StartTime": 4.8}, {}, 0, 4.8),
        ({"ScanStart": 6.4, "StartTime": 6.3}, {}, 4, 12.7),
        ({"ScanStart": 6.4}, {"onset_shift": -5.7}, 0, 0.8),
        ({"ScanStart": 6.4}, {"onset_shift": -5.5}, 4, 7.2),
        ({"ScanStart": 1.6}, {"onset_shift": -0.8}, 0, 0.8),
        ({"DummyScans": 4}, {}, 0, 0.8),
        ({"RepetitionTime": 0.7}, {}, 0, 0.35),
    ],
)
def test_volumes_before_scan_start_go_on_the_clock_once(sidecar, options, cut, start):
    clock = clock_of(sidecar, **options)
    assert (clock.cut, clock.start) == (cut, pytest.approx(start))
    assert clock.start_source.startswith("the ")
    assert (f"after {cut} volume" in clock.start_source) == bool(cut)


@pytest.mark.parametrize(
    ("raw_volumes", "sidecar", "options", "cut", "start"),
    [
        (9, {}, {"cut_volumes": "start"}, 2, 4.0),
        (8, {}, {"cut_volumes": "start"}, 1, 2.4),
        (9, {}, {"cut_volumes": "end"}, 0, 0.8),
        (9, {}, {"onset_shift": -3.2}, 0, 0.8),
        (9, {"StartTime": 3.2}, {}, 0, 3.2),
        (9, {"StartTime": 3.1}, {"cut_volumes": "start"}, 2, 6.3),
        (7, {"StartTime": -0.2}, {}, 0, -0.2),
        (5, {}, {"cut_volumes": "start"}, 0, 0.8),
    ],
)
def test_a_run_that_is_shorter_than_its_raw_run(raw_volumes, sidecar, options, cut, start):
    clock = clock_of(sidecar | {RAW_RUN: raw_run(raw_volumes)}, **options)
    assert (clock.cut, clock.start) == (cut, pytest.approx(start))


def test_a_raw_run_that_is_absent_says_nothing():
    assert clock_of({RAW_RUN: "absent.nii"}, cut_volumes="start").cut == 0


def test_a_derivative_finds_its_sidecar_and_its_raw_run():
    raw_run(9, "bids/sub-1/func/sub-1_task-x_bold.nii")
    path = raw_run(7, "bids/derivatives/x/sub-1/func/sub-1_task-x_desc-preproc_bold.nii")
    path.with_suffix(".json").write_text(json.dumps({"StartTime": 0.3}))
    assert read_clock(open_bold(path), TimingOptions(cut_volumes="start")).start == 3.5
    remedies = "If the first.*--cut-volumes start.*--cut-volumes end.*XCP-D's _outliers.tsv"
    with pytest.raises(InputError, match=f"preproc_bold.nii has 7 volumes.* has 9.*{remedies}"):
        read_clock(open_bold(path), TimingOptions())


def high_pass(cutoff, order=None):
    return {"High-pass filter": {"cutoff (Hz)": cutoff, "Filter order": order}}


def low_pass(cutoff, order=None):
    return {"Low-pass filter": {"cutoff (Hz)": cutoff, "Filter order": order}}


BAND_PASS = {"High-pass cutoff (Hz)": 0.013, "Low-pass cutoff (Hz)": 0.09, "Filter order": 3}


@pytest.mark.parametrize(
    ("filters", "band", "words"),
    [
        ({"Bandpass filter": BAND_PASS}, (0.013, 0.09, 3), "from 0.013 to 0.09 Hz"),
        (high_pass(0.013), (0.013, 0, 2), "above 0.013 Hz"),
        (low_pass(0.09, order=1), (0, 0.09, 1), "from 0 to 0.09 Hz"),
        (high_pass(0.013, order=5) | low_pass(0.09), (0.013, 0.09, 5), "from 0.013 to 0.09 Hz"),
        (low_pass(0.09) | high_pass(0.013, order=14), (0.013, 0.09, 10), "from 0.013 to 0.09 Hz"),
        ({"Notch": "n/a"} | low_pass(0.09, order=-2), (0, 0.09, 1), "from 0 to 0.09 Hz"),
        (low_pass(0.09) | {"Motion": {"Filter order": 4}}, (0, 0.09, 2), "from 0 to 0.09 Hz"),
    ],
)
def test_a_stated_filter_is_taken_over_with_a_warning(filters, band, words):
    clock = clock_of({"SoftwareFilters": filters})
    assert astuple(clock.band) == band
    (note,) = clock.notes
    assert note.startswith("run.nii") and f"{words}. The events' regressors get the same" in note


@pytest.mark.parametrize(
    "filters",
    ["n/a", {}, high_pass(0), high_pass(0.09) | low_pass(0.09), high_pass(0.2) | low_pass(0.09)],
)
def test_filters_without_a_pass_band_are_none(filters):
    clock = clock_of({"SoftwareFilters": filters})
    assert (clock.band, clock.notes) == (None, [])

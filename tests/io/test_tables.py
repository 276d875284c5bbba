"""Events and confounds as people really have them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

from nipype_dmopt import InputError
from nipype_dmopt.io.tables.confounds import read_confounds
from nipype_dmopt.io.tables.events import read_events
from nipype_dmopt.io.tables.table import parse_table, write_table
from nipype_dmopt.options.first_level import ConfoundOptions, TimingOptions
from nipype_dmopt.steps.simulate import write_events
from tests.helpers import Study, assert_same, load, prepare, read_json, read_tsv, statmap, write_tsv

CLEAN = "onset\tduration\ttrial_type\n2.5\t1.25\tgröße\n10\t0\tgo left\n30.125\t2\tgröße\n"
LINES = CLEAN.splitlines(keepends=True)
FORMS = {
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no BOM": CLEAN.encode("utf-16-le"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "commas": CLEAN.replace("\t", ","),
    "semicolons": CLEAN.replace("\t", ";").replace(".", ","),
    "Excel's hint": "sep=;\n" + CLEAN.replace("\t", ";"),
    "title": "My study, run 1\n\n" + CLEAN,
    "padded title": "My study\t\t\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\t\t\n\n"),
    "header's case": CLEAN.replace("onset", "Onset ").replace("trial_type", "Trial Type"),
    "unsorted": "".join(LINES[:1] + LINES[:0:-1]),
    "quotes": "".join('"' + line.strip().replace("\t", '"\t"') + '"\n' for line in LINES),
    "trailing tabs": CLEAN.replace("\n", "\t\n"),
}


def events(content, **options):
    Path("e.tsv").write_bytes(content if isinstance(content, bytes) else content.encode())
    timing = read_events(["e.tsv"], TimingOptions(**options))
    return {
        c.name: (c.onsets.tolist(), c.durations.tolist()) for c in timing.conditions
    }, timing.notes


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_events_file(form):
    timings, notes = events(FORMS[form])
    assert timings == {"go left": ([10], [0]), "größe": ([2.5, 30.125], [1.25, 2])}
    assert bool(notes) == (form == "Windows-1252")


def test_a_bad_first_row_of_confounds_is_not_taken_for_the_header():
    with pytest.raises(InputError, match="row 1 .*'#DIV/0!' is not a number"):
        parse_table("Title\nu\tv\n#DIV/0!\t1\n2\t3\n4\t5\n", "t").numbers("u")


def test_na_in_rows_that_are_not_modelled():
    timings, notes = events(
        CLEAN + "n/a\tn/a\tn/a\n5\tn/a\t\n7\t-1\tjunk\n", ignore_conditions=["junk"]
    )
    assert len(timings) == 2
    assert "ignored 2 rows" in notes[0]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("n/a\t1\tx", r"row 4 \(line 5\), column 'onset'.*n/a"),
        ("1\tn/a\tx", r"row 4 \(line 5\), column 'duration'.*n/a"),
        ("1\t-2\tx", "row 4.*negative"),
        ("soon\t1\tx", "row 4.*not a number"),
        ("1,234\t1\tx", "decimals or thousands"),
        ("1\t1\tx\ty", "line 5: 4 values"),
        ('1\t1\t"x\n2\t1\ty', "quotes"),
    ],
)
def test_bad_rows(row, cause):
    with pytest.raises(InputError, match=f"e.tsv.*{cause}"):
        events(CLEAN + row)


def test_no_trial_type():
    text = CLEAN.replace("trial_type", "kind")
    assert list(events(text)[0]) == ["task"]
    assert list(events(text, condition_column="kind")[0]) == ["go left", "größe"]


def test_a_lone_column_with_decimal_commas():
    assert parse_table("csf\n0,5\n1,25\n2,5\n", "t").numbers("csf").tolist() == [0.5, 1.25, 2.5]


def test_negative_onsets_are_modelled_where_they_are(study):
    write_tsv(study.events[0], {"onset": [-10, 100], "duration": 20, "trial_type": "a"})
    study.fit()
    regressor = read_tsv("out/run-1/design.tsv").a
    assert_same(regressor[:15].to_numpy(), regressor[55:70].to_numpy())


def test_onsets_beyond_the_scan(study):
    table = read_tsv(study.events[0])
    write_tsv(study.events[0], table.assign(onset=table.onset * 1000))
    study.refuses("events1.tsv", "milliseconds")
    write_tsv(study.events[0], table.assign(onset=table.onset + 200))
    study.refuses("events1.tsv", "all", "after the end")
    write_tsv(study.events[0], table.assign(onset=table.onset + 30))
    assert f"{(table.onset >= 170).sum()} of {len(table)} events start after" in study.fit()


def test_a_table_in_scans(study):
    expected, table = study.z(), read_tsv(study.events[0])
    write_tsv(study.events[0], table.assign(onset=table.onset / 2, duration=0.5))
    assert_same(study.z("--time-units", "scans"), expected)


def test_names_are_opaque_text():
    names, plain = ["1", "go left", "a-b", "NA", "größe", "<b>"], Study(names="abcdef")
    expected = plain.z("--contrast", "x=a-b+c-d+e-2*f", label="x")
    study = Study(names=names)
    assert_same(study.z("--contrast", "x=1-go left+a-b-NA+größe-2*<b>", label="x"), expected)
    study.fit()
    assert {path.name.split("_")[0][9:] for path in Path("out").glob("contrast-*")} == {
        "1",
        "goLeft",
        "aB",
        "NA",
        "grosse",
        "b",
    }
    Study(names=["go left", "go-left"]).fit()
    assert statmap("out", "goLeft").mean() > statmap("out", "goMinusLeft").mean()
    Study(names=["../x", "y"]).fit()
    assert statmap("out", "x").any()


def test_a_condition_missing_from_one_run():
    study = Study(runs=2)
    write_events(study.events[0], study.conditions[0][1:])
    assert "Run 1 has no events of 'a'" in study.fit(
        "--contrast", "a", "b", "--export", "feat", "spm", method="optimized"
    )
    assert_same(statmap("out", "a"), statmap("out/run-2", "a"))
    assert not list(Path("out/run-1").glob("contrast-a*"))
    assert_same(load("out/run-1.feat/stats/zstat2.nii.gz"), statmap("out/run-1", "b"))
    assert load("out/run-1.feat/stats/varcope1.nii.gz").min() > 1e10


def test_a_condition_missing_from_every_run(study):
    study.refuses("'c'", "The names are 'a', 'b'", flags=["--contrast", "x=a-c"])


@pytest.mark.parametrize("method", ["canonical", "optimized"])
def test_a_contrast_that_cannot_be_estimated(study, method):
    table = read_tsv(study.events[0])
    write_tsv(
        study.events[0],
        pd.concat([table, table[table.trial_type == "a"].assign(trial_type="twin")]),
    )
    study.refuses("'a', 'twin' are collinear", flags=["--contrast", "a"], method=method)
    study.fit("--contrast", "both=a+twin", method=method)
    assert statmap("out", "both", "effect")[:3].mean() == pytest.approx(4, abs=0.4)


def noise(*names, rows=100):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(rows, len(names))), columns=names)


def test_na_in_confounds(study):
    table = noise("csf", "trans_x_derivative1", "framewise_displacement", "std_dvars")
    table.iloc[0, 1:] = np.nan
    columns = read_confounds(write_tsv("c.tsv", table), 100, ConfoundOptions()).columns
    assert (columns["trans_x_derivative1"][0], columns["std_dvars"][0]) == pytest.approx(
        (0, table.std_dvars.mean())
    )
    table.iloc[41, 2] = np.nan
    study.refuses(
        "c.tsv",
        "row 42",
        "'framewise_displacement'",
        flags=["--confounds", write_tsv("c.tsv", table)],
    )
    table.iloc[0, 0] = np.nan
    study.refuses("row 1 ", "'csf'", flags=["--confounds", write_tsv("c.tsv", table)])


def test_old_names_and_headerless_files(study):
    table = noise("X", "Y", "Z", "RotX", "RotY", "RotZ", "FramewiseDisplacement")
    expected = study.z(
        "--confounds",
        write_tsv("old_regressors.tsv", table),
        "--confound-columns",
        "trans_x",
        "RotY",
    )
    np.savetxt("rp_run.txt", table.iloc[:, :6], fmt="  %.10e", delimiter="")
    np.savetxt("run.par", table.iloc[:, [3, 4, 5, 0, 1, 2]], delimiter="  ", newline="  \n")
    for path in ("rp_run.txt", "run.par"):
        assert_same(
            study.z("--confounds", path, "--confound-columns", "trans_x", "rot_y"), expected
        )
    assert np.abs(study.z() - expected).max() > 0.1


def test_runs_with_different_and_redundant_confounds():
    study, first = Study(runs=2), noise("u", "v")
    files = (
        write_tsv("1.tsv", first.assign(flat=3.0, again=2 * first.u + 1)),
        write_tsv("2.tsv", noise("u")),
    )
    said = study.fit("--confounds", *files, "--confound-columns", "u", "v", "flat", "again")
    assert "redundant confounds 'flat', 'again'" in said and "Run 2 has no confound 'v'" in said
    assert read_json("out/summary.json")["settings"]["confounds"] == [["u", "v"], ["u"]]
    study.refuses(
        "'w'", "The first has 'u'", flags=["--confounds", *files, "--confound-columns", "w"]
    )


def test_confounds_of_the_wrong_size(study):
    study.refuses(
        "c.tsv",
        "98 rows",
        "100 volumes",
        flags=["--confounds", write_tsv("c.tsv", noise("u", rows=98))],
    )
    study.refuses(
        "100 usable volumes",
        "120 confound",
        flags=["--confounds", write_tsv("c.tsv", noise(*map("c{}".format, range(120))))],
    )


def test_confounds_that_bring_cosines_replace_the_drift(study):
    study.fit(
        "--confounds", write_tsv("c.tsv", noise("cosine00", "u")), "--confound-columns", "cosine*"
    )
    assert list(read_tsv("out/run-1/design.tsv")) == ["a", "b", "cosine00", "constant"]


def test_every_real_events_file(data):
    refused = {}
    for path in sorted([*data.glob("events/*/*.tsv"), *data.glob("confounds/*/*events.tsv")]):
        table = pd.read_csv(path, sep="\t", encoding="utf-8-sig", dtype={"trial_type": str})
        try:
            (run,) = prepare({"events_files": path, "tr": 2.0, "n_volumes": 1500})
        except InputError as error:
            refused[path.parent.name] = str(error)
            continue
        groups = table.groupby("trial_type") if "trial_type" in table else [("task", table)]
        expected = {
            name: sorted(zip(rows.onset, rows.duration, strict=True)) for name, rows in groups
        }
        timings = {
            c.name: sorted(zip(c.onsets, c.durations, strict=True))
            for c in run.experiment.conditions
        }
        assert list(timings) == list(expected), path
        assert_same(np.vstack(list(timings.values())), np.vstack(list(expected.values())), 1e-12)
    assert list(refused) == ["ds000117", "eyetracking_fmri"]
    assert "'onset': the value is n/a" in refused["ds000117"]
    assert "no events" in refused["eyetracking_fmri"]


def test_every_real_confounds_file(data):
    paths = sorted(data.glob("confounds/*/*confounds*.tsv"))
    for path in paths:
        table = pd.read_csv(path, sep="\t").rename(
            columns={"RotZ": "rot_z", "FramewiseDisplacement": "framewise_displacement"}
        )
        confounds = read_confounds(
            path, len(table), ConfoundOptions(confound_strategy="full", fd_threshold=0.2)
        )
        assert len(confounds.columns) == 36
        assert_same(
            confounds.columns["rot_z_derivative1_power2"][1:], np.diff(table.rot_z) ** 2, 1e-9
        )
        unsteady = table.filter(regex="(?i)non_?steady").any(axis=1)
        assert (confounds.censored == (unsteady | (table.framewise_displacement > 0.2))).all()
    assert len(paths) == 4


def test_every_real_spm_file(data):
    paths = sorted(data.glob("spm/*.mat"))
    for path in paths:
        (run,) = prepare({"events_files": path, "tr": 2.0, "n_volumes": 300})
        stored = loadmat(path, squeeze_me=True)
        assert [c.name for c in run.experiment.conditions] == list(stored["names"])
        assert_same(
            np.hstack([c.onsets for c in run.experiment.conditions]), np.hstack(stored["onsets"])
        )
    assert len(paths) == 2


@pytest.mark.parametrize("last", [1.0, np.nan])
def test_a_written_table_keeps_every_digit(last):
    rng = np.random.default_rng(0)
    wide = np.append(rng.normal(size=40) * 10.0 ** rng.integers(-300, 300, 40), [-0.0, 1e-5, 1e22])
    columns = {"a, b": wide, "single": np.append(rng.normal(size=42), last).astype(np.float32)}
    read = pd.read_csv(write_table(Path("t.tsv"), columns), sep="\t", dtype=str)
    assert list(read) == list(columns)
    np.testing.assert_array_equal(read.map(float).to_numpy().T, list(columns.values()))

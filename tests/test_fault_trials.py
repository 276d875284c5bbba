"""`make mutants` must count a fault as caught when a test fails because of it, and only then."""

from collections import Counter

import pytest

from benchmarks.mutants.faults import Fault, faults_of, put_in
from benchmarks.mutants.isolation import in_a_fork
from benchmarks.mutants.reach import Reach, choose_tests
from benchmarks.mutants.scope import PACKAGE, files_by_folder
from nipype_dmopt.errors import counted

REACH = Reach(
    parts={"cheap": {"cheap"}, "first": {"first", "study"}, "second": {"second", "study"}},
    seconds=Counter(cheap=0.5, first=1, second=2, study=4),
    lines={"glm/fit.py": {10: ["study"], 11: ["cheap"], 12: ["second"]}},
    modules=[],
)


def test_every_file_in_scope_exists():
    files = [file for files in files_by_folder().values() for file in files]
    assert "methods/optimizer/runs/task.py" in files
    assert [file for file in files if not (PACKAGE / file).exists()] == []


def test_a_fault_reaches_an_imported_function_and_stays_in_its_fork(monkeypatch, tmp_path):
    monkeypatch.setattr("benchmarks.mutants.cache.FOLDER", tmp_path)
    faults = [fault for fault in faults_of("errors.py") if fault.function == "counted"]
    (fault,) = [fault for fault in faults if (fault.before, fault.after) == ("1", "2")]

    def count_with_the_fault():
        put_in(fault, counted)
        return counted(2, "run")

    assert in_a_fork(count_with_the_fault) == "2 run"
    assert counted(2, "run") == "2 runs"
    assert not fault.is_wording


def test_an_error_of_the_runner_is_not_taken_for_a_catch():
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        in_a_fork(lambda: 1 / 0)


@pytest.mark.parametrize(
    ("lines", "most_seconds", "expected"),
    [
        (range(10, 12), 7.5, ["cheap", "first", "second"]),  # the fixture is paid for once
        (range(10, 12), 7, ["cheap", "first"]),
        (range(12, 13), 7, ["second"]),
        (range(13, 20), 100, []),
    ],
)
def test_the_cheapest_tests_that_run_the_line_are_chosen(lines, most_seconds, expected):
    fault = Fault("glm/fit.py", "fit", (10, 0), (10, 1), "1", "2", lines, is_wording=False)
    assert list(choose_tests(fault, [REACH], most_seconds)) == expected

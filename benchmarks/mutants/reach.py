"""Which lines of the package each test runs, and at what cost; and from that, a fault's tests."""

import sys
import time
from collections import Counter, defaultdict
from dataclasses import dataclass

import coverage
import pytest

from nipype_dmopt._version import code_digest

from .cache import remembered
from .faults import Fault
from .isolation import in_a_fork, run_in_turn
from .scope import PACKAGE


@dataclass(frozen=True)
class Reach:
    """Of one file's tests. A part is a test, or a fixture that several of them may share."""

    parts: dict[str, set[str]]  # of each test that passes
    seconds: Counter[str]  # of the processor, for each part
    lines: dict[str, dict[int, list[str]]]  # the parts that run each line of each file
    modules: list[str]  # that were imported by the end


class _Recorder:
    """A pytest plugin that credits lines and time to the part that is running."""

    def __init__(self) -> None:
        self.coverage = coverage.Coverage(data_file=None, include=f"{PACKAGE}/*", config_file=False)
        self.seconds = Counter[str]()
        self.part = ""
        self.since = time.process_time()

    def switch_to(self, part: str) -> None:
        self.seconds[self.part] += time.process_time() - self.since
        self.coverage.switch_context(part)
        self.part = part
        self.since = time.process_time()

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_setup(self, item: pytest.Item):
        self.switch_to(item.nodeid)
        return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_fixture_setup(self, fixturedef: pytest.FixtureDef, request: pytest.FixtureRequest):
        if fixturedef.scope == "function":
            return (yield)
        test = self.part
        self.switch_to(_fixture_part(fixturedef.argname, request.param_index))
        try:
            return (yield)
        finally:
            self.switch_to(test)


def _fixture_part(name: str, param_index: int) -> str:
    return f"{name}[{param_index}]"


def _parts_of(test: pytest.Item) -> set[str]:
    indices = test.callspec.indices if hasattr(test, "callspec") else {}
    fixtures = {_fixture_part(name, indices.get(name, 0)) for name in test.fixturenames}
    return {test.nodeid, *fixtures}


def _record(tests: list[pytest.Item]) -> Reach:
    recorder = _Recorder()
    tests[0].config.pluginmanager.register(recorder)
    recorder.coverage.start()
    parts = {}
    for test, reports in run_in_turn(tests):
        for report in reports:
            if report.failed:
                raise RuntimeError(f"{test.nodeid} fails without a fault: {report.longreprtext}")
        if all(report.passed for report in reports):
            parts[test.nodeid] = _parts_of(test)
    recorder.switch_to("")
    recorder.coverage.stop()
    data = recorder.coverage.get_data()
    lines = {
        path.removeprefix(f"{PACKAGE}/"): data.contexts_by_lineno(path)
        for path in data.measured_files()
    }
    return Reach(parts, recorder.seconds, lines, list(sys.modules))


def reach_of(tests: list[pytest.Item]) -> Reach:
    """The `tests` are all those of one file."""
    names = "".join(test.nodeid for test in tests)
    depends_on = names + tests[0].path.read_text() + code_digest()
    return remembered("reach", depends_on, lambda: in_a_fork(lambda: _record(tests)))


def choose_tests(fault: Fault, reaches: list[Reach], most_seconds: float) -> dict[str, float]:
    """The cheapest tests that run the faulty line, as many as fit the time, with their seconds.

    The tests of a file stay together, so that its fixtures are set up once.
    """
    candidates = []
    for file_number, reach in enumerate(reaches):
        parts_by_line = reach.lines.get(fault.file, {})
        reaching = {part for line in fault.lines for part in parts_by_line.get(line, [])}
        for test, parts in reach.parts.items():
            if not reaching.isdisjoint(parts):
                candidates.append((sum(reach.seconds[part] for part in parts), file_number, test))
    total = 0.0
    chosen = defaultdict(dict)
    paid_for = defaultdict(set)
    for seconds_alone, file_number, test in sorted(candidates):
        reach = reaches[file_number]
        new_parts = reach.parts[test] - paid_for[file_number]
        seconds = sum(reach.seconds[part] for part in new_parts)
        if total + seconds <= most_seconds:
            total += seconds
            paid_for[file_number] |= new_parts
            chosen[file_number][test] = seconds_alone
    return {test: seconds for tests in chosen.values() for test, seconds in tests.items()}

"""Try faults against the collected tests."""

import gc
import importlib
import pkgutil
import resource
import signal
import sys
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import FunctionType

import hypothesis
import pytest

from .faults import Fault, put_in
from .isolation import in_a_fork, run_in_turn
from .reach import Reach, choose_tests
from .scope import PACKAGE

# A test that takes this much more of the processor than it did is in an endless loop.
_SLOWER_BY = 5
_SPARE_SECONDS = 10
_MOST_WAITING = 300  # seconds on the clock, for a test that waits without end
_MOST_BYTES = 4 * 2**30  # since a fault may ask for any amount of memory

UNREACHED = "unreached"
SURVIVED = "survived"
CAUGHT = "caught"


def import_everything() -> dict[tuple[str, str], FunctionType]:
    """The package's functions by path and qualified name, whatever decorators hide them."""
    for module in pkgutil.walk_packages([str(PACKAGE)], f"{PACKAGE.name}."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    return {
        (value.__code__.co_filename, value.__code__.co_qualname): value
        for value in gc.get_objects()
        if type(value) is FunctionType
    }


def empty_caches() -> None:
    """A result that was cached while tests were collected would hide a fault in its function."""
    for name, module in list(sys.modules.items()):
        if name.startswith(PACKAGE.name):
            for value in vars(module).values():
                if hasattr(value, "cache_clear"):
                    value.cache_clear()


def import_ahead(reaches: list[Reach]) -> None:
    """Import once what the tests would import in every fork."""
    for name in dict.fromkeys(name for reach in reaches for name in reach.modules):
        with suppress(ImportError):  # some modules are made by others, and have no file
            importlib.import_module(name)


def fail_without_shrinking() -> None:
    """Hypothesis need not look for a smaller example. Call this before tests are collected."""
    phases = [hypothesis.Phase.explicit, hypothesis.Phase.generate]
    hypothesis.settings.register_profile("mutants", hypothesis.settings(), phases=phases)
    hypothesis.settings.load_profile("mutants")


@dataclass(frozen=True)
class Trials:
    tests: dict[str, pytest.Item]
    functions: dict[tuple[str, str], FunctionType]
    reaches: list[Reach]
    most_seconds: float  # of tests, for one fault

    def _first_failure(self, fault: Fault | None, seconds_by_test: dict[str, float]) -> str:
        """The test that fails, or nothing. A timer ends the process if one hangs."""
        resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
        if fault:
            put_in(fault, self.functions[str(PACKAGE / fault.file), fault.function])
        limit = _SLOWER_BY * max(seconds_by_test.values()) + _SPARE_SECONDS
        outcomes = run_in_turn([self.tests[name] for name in seconds_by_test])
        for _ in seconds_by_test:
            signal.setitimer(signal.ITIMER_PROF, limit)
            signal.alarm(_MOST_WAITING)
            test, reports = next(outcomes)
            if any(report.failed for report in reports):
                return test.nodeid
        return ""

    def passes_alone(self, test: str) -> bool:
        """A test that needs another to run before it would seem to catch every fault."""
        return in_a_fork(partial(self._first_failure, None, {test: self.most_seconds})) == ""

    def outcomes(self, faults: list[Fault]) -> list[tuple[str, str | None]]:
        """What became of each of one file's faults, and the test that caught it.

        The tests that caught the faults before it are tried first.
        """
        outcomes = []
        catches = Counter[tuple[str, str]]()
        for fault in faults:
            chosen = choose_tests(fault, self.reaches, self.most_seconds)
            if not chosen:
                outcomes.append((UNREACHED, None))
                continue
            order = sorted(chosen, key=lambda test: -catches[fault.function, test])
            catcher = in_a_fork(
                partial(self._first_failure, fault, {test: chosen[test] for test in order})
            )
            if catcher == "":
                outcomes.append((SURVIVED, None))
            else:
                outcomes.append((CAUGHT, catcher))
                catches[fault.function, catcher] += 1
        return outcomes

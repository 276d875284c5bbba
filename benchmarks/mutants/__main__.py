"""Print the faults that no test catches, and the share that are caught in each folder."""

import argparse
import gc
import os
import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # threads do not survive a fork
os.environ["NIPYPE_NO_ET"] = "1"

import pandas as pd
import pytest

from ..results import store
from .cache import FOLDER
from .faults import Fault, faults_of
from .reach import reach_of
from .scope import files_by_folder
from .trial import (
    CAUGHT,
    Trials,
    empty_caches,
    fail_without_shrinking,
    import_ahead,
    import_everything,
)

_CAUGHT_EARLIER = FOLDER / "caught.txt"
_work: Callable  # which forks inherit, since collected tests cannot be pickled


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.mutants", description=__doc__)
    add = parser.add_argument
    add("places", nargs="*", help="folders or files, as glm or glm/fit.py; by default all")
    add("--tests", nargs="+", default=[], help="by default those of `make test`")
    add("--sample", type=int, default=200, help="the most faults to try in each place")
    add("--seed", type=int, default=2027, help="of the sample")
    add("--seconds", type=float, default=10, help="the most time in tests for one fault")
    add("--jobs", type=int, default=os.cpu_count())
    add("--again", action="store_true", help="try only what no earlier run has caught")
    add("--store", action="store_true", help="write the shares to docs/results/")
    return parser.parse_args()


def _call_work(item):
    return _work(item)


def _share_out(work: Callable, items: Iterable, jobs: int) -> Iterator:
    global _work
    _work = work
    with ProcessPoolExecutor(jobs, get_context("fork")) as pool:
        yield from pool.map(_call_work, items)


def _sample(files: list[str], options: argparse.Namespace) -> tuple[int, list[Fault]]:
    """How many faults the files have, and a random choice of them in the order of the code."""
    faults = [fault for faults in _share_out(faults_of, files, options.jobs) for fault in faults]
    chosen = random.Random(options.seed).sample(range(len(faults)), len(faults))[: options.sample]
    return len(faults), [faults[number] for number in sorted(chosen)]


def _try_all(trials: Trials, faults: list[Fault], jobs: int) -> tuple[set[Fault], set[str]]:
    """The faults that were caught, and the tests that caught them. The others are printed."""
    faults_by_file = defaultdict(list)
    for fault in faults:
        faults_by_file[fault.file].append(fault)
    batches = list(faults_by_file.values())
    caught = set()
    catchers = set()
    for batch, outcomes in zip(batches, _share_out(trials.outcomes, batches, jobs), strict=True):
        with _CAUGHT_EARLIER.open("a") as record:
            for fault, (outcome, catcher) in zip(batch, outcomes, strict=True):
                if outcome == CAUGHT:
                    caught.add(fault)
                    catchers.add(catcher)
                    record.write(f"{fault}\n")
                else:
                    print(outcome, "(wording)" * fault.is_wording, fault, flush=True)
    return caught, catchers - {None}


def _shares(count: int, tried: list[Fault], caught: set[Fault]) -> dict[str, float]:
    outside_messages = [fault for fault in tried if not fault.is_wording]
    return {
        "Faults": count,
        "Tried": len(tried),
        "Caught (%)": 100 * pd.Series([fault in caught for fault in tried]).mean(),
        "Outside messages (%)": 100 * pd.Series([f in caught for f in outside_messages]).mean(),
    }


class _Plugin:
    """Takes over from pytest once it has collected the tests."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options

    def pytest_sessionstart(self) -> None:
        fail_without_shrinking()

    def _prepare(self, session: pytest.Session) -> Trials:
        functions = import_everything()
        empty_caches()
        tests_by_file = defaultdict(list)
        for test in session.items:
            tests_by_file[test.path].append(test)
        reaches = list(
            _share_out(lambda path: reach_of(tests_by_file[path]), tests_by_file, self.options.jobs)
        )
        import_ahead(reaches)
        gc.freeze()
        tests = {test.nodeid: test for test in session.items}
        return Trials(tests, functions, reaches, self.options.seconds)

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        if session.testsfailed or not session.items:
            raise session.Interrupted("The tests could not be collected.")
        options = self.options
        trials = self._prepare(session)
        folders = files_by_folder()
        samples = {
            place: _sample(folders.get(place, [place]), options)
            for place in options.places or folders
        }
        faults = [fault for _, sample in samples.values() for fault in sample]
        caught_earlier = set()
        if options.again and _CAUGHT_EARLIER.exists():
            lines = set(_CAUGHT_EARLIER.read_text().splitlines())
            caught_earlier = {fault for fault in faults if str(fault) in lines}
        to_try = [fault for fault in faults if fault not in caught_earlier]
        caught, catchers = _try_all(trials, to_try, options.jobs)
        caught |= caught_earlier
        shares = {place: _shares(*samples[place], caught) for place in samples}
        print(pd.DataFrame(shares).T.to_string(float_format="{:.1f}".format), flush=True)
        if options.store:
            verdicts = _share_out(trials.passes_alone, catchers, options.jobs)
            for test, passes in zip(catchers, verdicts, strict=True):
                if not passes:
                    raise session.Interrupted(f"{test} fails when it runs alone, without a fault.")
            store("mutants-caught", shares)
        return True


if __name__ == "__main__":
    arguments = _parse_arguments()
    flags = [
        "-qq",
        "-s",
        "--disable-warnings",
        "--tb=line",
        "-p",
        "no:cacheprovider",
        "-p",
        "no:faulthandler",
        "-m",
        "not slow",
    ]
    raise SystemExit(pytest.main([*flags, *arguments.tests], plugins=[_Plugin(arguments)]))

"""Run collected tests in a forked process, which leaves nothing behind."""

import os
import pickle
import signal
import tempfile
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import nipype
import pytest
from _pytest.runner import runtestprotocol


def _work_and_exit(work: Callable, folder: Path) -> None:
    try:
        os.setpgid(0, 0)
        os.environ["PYTEST_DEBUG_TEMPROOT"] = os.environ["TMPDIR"] = tempfile.tempdir = str(folder)
        nipype.config.set("execution", "crashdump_dir", str(folder))
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in range(3):
            os.dup2(nowhere, stream)
        (folder / "result").write_bytes(pickle.dumps(work()))
    except BaseException:
        (folder / "error").write_text(traceback.format_exc())
    finally:
        os._exit(0)


def in_a_fork(work: Callable):
    """What `work` returns, or None if its process died."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder_name:
        folder = Path(folder_name)
        process = os.fork()
        if process == 0:
            _work_and_exit(work, folder)
        try:
            os.waitpid(process, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process, signal.SIGKILL)
        if (folder / "error").exists():
            raise RuntimeError((folder / "error").read_text())
        if (folder / "result").exists():
            return pickle.loads((folder / "result").read_bytes())
        return None


def run_in_turn(tests: list[pytest.Item]) -> Iterator[tuple[pytest.Item, list[pytest.TestReport]]]:
    """Each test, once it has run, with the reports of its set-up, call and tear-down."""
    for test, next_test in zip(tests, [*tests[1:], None], strict=True):
        yield test, runtestprotocol(test, log=False, nextitem=next_test)

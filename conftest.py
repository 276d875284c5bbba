"""Fixtures for tests/ and for the package's doctests."""

import os

os.environ["NIPYPE_NO_ET"] = "1"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=200
)
settings.load_profile("seeded")
gc.set_threshold(50_000, 20, 50)  # as the commands do; imports make many objects and no garbage
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def pytest_collection_modifyitems(items):
    """The docs' long tests start first, so that no worker ends on one alone."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo's BIDS folder, and each subject's files. Tests must not change them."""
    from nipype_dmopt import write_demo_study

    root = tmp_path_factory.mktemp("demo")
    return root, write_demo_study(root)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(request, tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))
    if isinstance(request.node, pytest.DoctestItem) and ".interfaces." in request.node.name:
        for number, subject in enumerate(request.getfixturevalue("demo")[1], 1):
            shutil.copy(subject["bold"], f"sub-0{number}_bold.nii.gz")
            shutil.copy(subject["events"], f"sub-0{number}_events.tsv")

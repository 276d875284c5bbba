"""Nipype's private names that we rely on. A failure here names the one that a release changed."""

import inspect
import re

import pytest
from nipype import Workflow
from nipype.interfaces.base import SimpleInterface
from nipype.pipeline import plugins

from nipype_dmopt.interfaces import nipype_hooks
from tests.helpers import ROOT

METHODS = {
    "_run_interface": (SimpleInterface, ["runtime"]),
    "_async_callback": (plugins.MultiProcPlugin, ["args"]),
    "_get_result": (plugins.MultiProcPlugin, ["taskid"]),
    "_submit_batchtask": (plugins.SLURMPlugin, ["scriptfile", "node"]),
    "_submit_job": (plugins.SLURMPlugin, ["node", "updatehash"]),
    "_is_pending": (plugins.SLURMPlugin, ["taskid"]),
    "_submit_graph": (plugins.SLURMGraphPlugin, ["pyfiles", "dependencies", "nodes"]),
}
ATTRIBUTES = {
    "_results": [SimpleInterface],
    "_graph": [Workflow],
    "_status_callback": [plugins.LinearPlugin, plugins.MultiProcPlugin],
    "_task_obj": [plugins.MultiProcPlugin],
    "_pending": [plugins.SLURMPlugin],
    "_qsub_args": [plugins.SGEPlugin],
    "_sbatch_args": [plugins.SLURMPlugin, plugins.SLURMGraphPlugin],
    "_template": [plugins.SLURMPlugin, plugins.SLURMGraphPlugin],
}


def source_of(kind):
    return "".join(map(inspect.getsource, kind.__mro__[:-1]))


@pytest.mark.parametrize("name", METHODS)
def test_nipype_still_calls(name):
    kind, arguments = METHODS[name]
    assert f"self.{name}" in source_of(kind), f"{kind.__name__} no longer calls {name}"
    assert list(inspect.signature(getattr(kind, name)).parameters) == ["self", *arguments]


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_nipype_still_keeps(name):
    for kind in ATTRIBUTES[name]:
        assert f"self.{name} = " in source_of(kind), f"{kind.__name__} no longer sets {name}"


def test_these_are_all_and_no_other_module_uses_one():
    known = {*METHODS, *ATTRIBUTES}
    assert set(re.findall(r"(?:def |\.)(_[a-z]\w+)", inspect.getsource(nipype_hooks))) == known
    used = re.compile(rf"(?:def |\.)({'|'.join(known)}|_always_run)\b")
    users = {p.name for p in ROOT.glob("nipype_dmopt/**/*.py") if used.search(p.read_text())}
    assert users == {"nipype_hooks.py"}

"""What Nipype users expect: help, pickling, map nodes, iterables and caching."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from nipype import IdentityInterface, MapNode, Node, Workflow
from nipype.interfaces.base import Bunch

import nipype_dmopt
from nipype_dmopt import AdaptiveSPM, DesignOptimizer, EffectiveRegressor, LowRankGLM
from nipype_dmopt.steps.simulate import write_events
from nipype_dmopt.workflows import init_first_level_wf
from tests.helpers import Study, read_json, statmap, write_image

INTERFACES = (DesignOptimizer, EffectiveRegressor, AdaptiveSPM, LowRankGLM)


@pytest.mark.parametrize("interface", INTERFACES)
def test_interfaces_describe_themselves_and_pickle(interface):
    made = interface(tr=2.0, contrasts=[("a>b", "T", ["a", "b"], [1, -1])])
    for spec in (made.inputs, made.output_spec()):
        assert [name for name in spec.copyable_trait_names() if not spec.trait(name).desc] == []
    assert ">>>" in interface.help(returnhelp=True)
    assert pickle.loads(pickle.dumps(made)).inputs.get_hashval() == made.inputs.get_hashval()


@pytest.mark.parametrize("interface", INTERFACES)
def test_interfaces_work_in_a_map_node_and_write_under_it(interface):
    study = Study(runs=2)
    more = {"conditions": ["a", "b"], "selection": "fixed"} if interface is LowRankGLM else {}
    node = MapNode(
        interface(**more), ["bold_files", "events_files"], "each", base_dir=Path("work").absolute()
    )
    node.inputs.bold_files, node.inputs.events_files = study.bold, study.events
    outputs = node.run().outputs
    first, second = map(
        Path, outputs.design_file if interface is DesignOptimizer else outputs.summary_file
    )
    assert first.is_relative_to(node.output_dir())
    assert first.read_text() != second.read_text()
    assert len(list(Path().iterdir())) == 5


def test_the_cache_recomputes_only_what_depends_on_a_change(monkeypatch):
    study, seen = Study(runs=2), {}

    def recomputed(*flags):
        study.fit("--work-dir", "work", *flags, method="optimized")
        files = list(Path("work").rglob("summary.json"))
        now = {p: p.stat().st_mtime_ns for p in files}
        changed = {p.parent.name for p in files if now[p] != seen.get(p)}
        seen.update(now)
        return changed

    everything = recomputed()
    assert everything == {"_fit0", "_fit1", "combine"}
    assert recomputed() == set()
    write_events(study.events[1], Study(folder="other", seed=3).conditions[0])
    assert recomputed() == {"_fit1", "combine"}
    Path("bold1.json").write_text('{"StartTime": 0.3}')
    assert recomputed() == {"_fit0", "combine"}
    assert recomputed("--noise-model", "ar1") == {"_fit0", "_fit1", "combine"}
    write_image(study.bold[0], study.data[0][::-1], 2.0)
    assert "_fit0" in recomputed("--noise-model", "ar1")
    assert statmap("out/run-1", "a", "effect")[3:].mean() > 3
    base = nipype_dmopt.interfaces.base.BaseInputSpec
    start = base.__init__
    monkeypatch.setattr(
        base, "__init__", lambda self, **given: start(self, **given | {"package_version": "99"})
    )
    assert recomputed("--noise-model", "ar1") == everything


def test_iterations_do_not_share_an_output_folder():
    study = Study(runs=2)
    fields = [("bold", study.bold), ("events", study.events)]
    source = Node(
        IdentityInterface(["bold", "events"]), "source", iterables=fields, synchronize=True
    )
    ours = init_first_level_wf(out_dir="out", report=False)
    outer = Workflow("outer", Path("work").absolute())
    outer.connect(
        [(source, ours, [("bold", "inputnode.bold_files"), ("events", "inputnode.events_files")])]
    )
    outer.run()
    fitted = [
        read_json(path)["inputs"][0]["bold"] for path in sorted(Path("out").glob("*/summary.json"))
    ]
    assert sorted(fitted) == [[str(path)] for path in study.bold]


def test_the_hash_sees_inside_large_arrays():
    onsets = np.arange(5000.0)
    before = DesignOptimizer(subject_info=Bunch(onsets=[onsets])).inputs.get_hashval()[1]
    onsets[2500] += 0.5
    assert DesignOptimizer(subject_info=Bunch(onsets=[onsets])).inputs.get_hashval()[1] != before

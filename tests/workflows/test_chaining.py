"""What one of our interfaces learns goes into the next, as a Nipype user would connect them."""

from pathlib import Path

import numpy as np
import pytest
from nipype import Node, Workflow

from nipype_dmopt import AdaptiveSPM, DesignOptimizer
from nipype_dmopt.workflows import init_first_level_wf, init_study_shape_wf
from tests.helpers import Study, assert_same, load, outputs_of, read_tsv, statmap

DELAY, SIZE = 3.0, 3
TRUE_EFFECT = 4 * SIZE  # percent, of the condition a


def run_after_learning(target, field):
    """Learn from two runs, and hand the shape to the `target`, which has a third."""
    study = Study(runs=2, delay=DELAY, size=SIZE, folder="earlier")
    learn = Node(AdaptiveSPM(bold_files=study.bold, events_files=study.events), "learn")
    pipeline = Workflow("pipeline", base_dir=Path("work").absolute())
    pipeline.connect(learn, "shape_file", target, field)
    return {node.name: node.result.outputs for node in pipeline.run().nodes}


@pytest.mark.parametrize("method", ["canonical", "optimized", "adaptive"])
def test_a_learned_shape_goes_into_the_first_level_workflow(method):
    later = Study(delay=DELAY, size=SIZE, seed=1)
    first_level = init_first_level_wf(method=method, report=False, out_dir="out")
    first_level.inputs.inputnode.bold_files = later.bold
    first_level.inputs.inputnode.events_files = later.events
    run_after_learning(first_level, "inputnode.shape_file")
    assert statmap("out", "a", "effect")[:3].mean() == pytest.approx(TRUE_EFFECT, rel=0.1)


def test_a_learned_shape_goes_into_the_design_optimizer():
    later = Study(delay=DELAY, size=SIZE, seed=1)
    design = Node(DesignOptimizer(bold_files=later.bold, events_files=later.events), "design")
    matrix = read_tsv(run_after_learning(design, "shape_file")["design"].design_file)
    series = later.data[0][:3].mean(axis=(0, 1, 2))
    effects = np.linalg.lstsq(matrix, 100 * series / series.mean())[0]
    assert effects[0] == pytest.approx(TRUE_EFFECT, rel=0.1)


def test_a_study_gives_each_subjects_copes_and_con_images():
    study = Study(runs=3, delay=DELAY, size=SIZE)
    workflow = init_study_shape_wf(method="local", report=False)
    workflow.inputs.inputnode.bold_files = study.bold
    workflow.inputs.inputnode.events_files = study.events
    outputs = outputs_of(workflow)
    for name in ("copes", "varcopes", "con_images"):
        assert [len(contrasts) for contrasts in outputs[name]] == [2, 2, 2]
    effect, variance = (load(outputs[name][2][0]) for name in ("effect_maps", "variance_maps"))
    cope, varcope, con = (load(outputs[name][2][0]) for name in ("copes", "varcopes", "con_images"))
    assert effect[:3].mean() == pytest.approx(TRUE_EFFECT, rel=0.1)
    assert_same(cope / np.sqrt(varcope), effect / np.sqrt(variance), 1e-3)
    assert np.corrcoef(con.ravel(), effect.ravel())[0, 1] > 0.999

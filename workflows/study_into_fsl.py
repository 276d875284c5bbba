"""Learn each location's response from a study, fit its subjects, and test them with FLAMEO."""

import shutil
from pathlib import Path

from nipype import Function, Node, Workflow
from nipype.interfaces import fsl

from nipype_dmopt import write_demo_study
from nipype_dmopt.workflows import init_study_shape_wf


def first_contrast(copes, varcopes):
    """The workflow gives a list of contrasts for each subject."""
    return [files[0] for files in copes], [files[0] for files in varcopes]


subjects = write_demo_study("study")
study = init_study_shape_wf(method="local", report=False)
study.inputs.inputnode.bold_files = [subject["bold"] for subject in subjects]
study.inputs.inputnode.events_files = [subject["events"] for subject in subjects]
study.inputs.inputnode.mask_files = subjects[0]["mask"]
study.inputs.inputnode.contrasts = [("faces", "T", ["faces"], [1])]
group = Node(Function(["copes", "varcopes"], ["copes", "varcopes"], first_contrast), name="group")

pipeline = Workflow("study_into_fsl", base_dir=Path("work").absolute())
pipeline.connect(study, "outputnode.copes", group, "copes")
pipeline.connect(study, "outputnode.varcopes", group, "varcopes")

has_fsl = shutil.which("flameo")
if has_fsl:
    model = Node(fsl.L2Model(num_copes=len(subjects)), name="model")
    flame = Node(fsl.FLAMEO(run_mode="flame1", mask_file=subjects[0]["mask"]), name="flame")
    for name, into in (("copes", "cope_file"), ("varcopes", "var_cope_file")):
        merge = Node(fsl.Merge(dimension="t"), name=f"merge_{name}")
        pipeline.connect(group, name, merge, "in_files")
        pipeline.connect(merge, "merged_file", flame, into)
    pipeline.connect(model, "design_mat", flame, "design_file")
    pipeline.connect(model, "design_con", flame, "t_con_file")
    pipeline.connect(model, "design_grp", flame, "cov_split_file")

done = {node.name: node for node in pipeline.run().nodes}
if has_fsl:
    print("Group z:", done["flame"].result.outputs.zstats)
else:
    merge = fsl.Merge(in_files=done["group"].result.outputs.copes, dimension="t")
    print(f"FSL is not installed, so this stops before merging {len(merge.inputs.in_files)} copes.")

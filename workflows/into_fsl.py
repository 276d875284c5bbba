"""Smooth, fit each subject, and test the group with FSL's FLAMEO, all in one Nipype graph."""

import shutil
from pathlib import Path

from nipype import Function, IdentityInterface, JoinNode, Node, Workflow
from nipype.interfaces import fsl

from nipype_dmopt import write_demo_study
from nipype_dmopt.workflows import init_first_level_wf


def pick(subjects, number):
    return subjects[number]["bold"], subjects[number]["events"]


def smooth(bold):
    """Stands for your preprocessing."""
    import os

    from nilearn.image import smooth_img

    smooth_img(bold, 4).to_filename("smoothed.nii")
    return os.path.abspath("smoothed.nii")


def first(contrasts):
    return contrasts[0]


subjects = write_demo_study("study")[:3]
source = Node(
    IdentityInterface(["number"]), name="source", iterables=("number", range(len(subjects)))
)
files = Node(Function(["subjects", "number"], ["bold", "events"], pick), name="files")
files.inputs.subjects = subjects
preprocess = Node(Function(["bold"], ["bold"], smooth), name="preprocess")
first_level = init_first_level_wf(tr=2.0, report=False)
first_level.inputs.inputnode.contrasts = [("faces", "T", ["faces"], [1])]
first_level.inputs.inputnode.mask_files = subjects[0]["mask"]
group = JoinNode(IdentityInterface(["copes", "varcopes"]), joinsource="source", name="group")

pipeline = Workflow("into_fsl", base_dir=Path("work").absolute())
pipeline.connect([
    (source, files, [("number", "number")]),
    (files, preprocess, [("bold", "bold")]),
    (preprocess, first_level, [("bold", "inputnode.bold_files")]),
    (files, first_level, [("events", "inputnode.events_files")]),
    (first_level, group, [(("outputnode.copes", first), "copes")]),
    (first_level, group, [(("outputnode.varcopes", first), "varcopes")]),
])  # fmt: skip

has_fsl = shutil.which("flameo")
if has_fsl:
    model = Node(fsl.L2Model(num_copes=len(subjects)), name="model")
    flame = Node(fsl.FLAMEO(run_mode="flame1", mask_file=subjects[0]["mask"]), name="flame")
    for name, into in (("copes", "cope_file"), ("varcopes", "var_cope_file")):
        merge = Node(fsl.Merge(dimension="t"), name=f"merge_{name}")
        pipeline.connect(
            [(group, merge, [(name, "in_files")]), (merge, flame, [("merged_file", into)])]
        )
    links = [
        ("design_mat", "design_file"),
        ("design_con", "t_con_file"),
        ("design_grp", "cov_split_file"),
    ]
    pipeline.connect([(model, flame, links)])

done = {node.name: node for node in pipeline.run().nodes}
if has_fsl:
    print("Group z:", done["flame"].result.outputs.zstats)
else:
    merge = fsl.Merge(in_files=done["group"].result.outputs.copes, dimension="t")
    print(f"FSL is not installed, so this stops before merging {len(merge.inputs.in_files)} copes.")

"""Describe each subject as SPM users do, fit them, and test the group with SPM."""

from pathlib import Path

import pandas as pd
from nipype import Merge, Node, Workflow
from nipype.interfaces import spm
from nipype.interfaces.base import Bunch

from nipype_dmopt import write_demo_study
from nipype_dmopt.workflows import init_first_level_wf

subjects = write_demo_study("study")[:3]
pipeline = Workflow("into_spm", base_dir=Path("work").absolute())
group = Node(Merge(len(subjects)), name="group")
for number, subject in enumerate(subjects, 1):
    onsets = pd.read_csv(subject["events"], sep="\t").groupby("trial_type").onset.apply(list)
    first_level = init_first_level_wf(name=f"subject_{number}", report=False)
    inputs = first_level.inputs.inputnode
    inputs.bold_files, inputs.mask_files = subject["bold"], subject["mask"]
    inputs.subject_info = Bunch(
        conditions=list(onsets.index), onsets=list(onsets), durations=[[1], [1]]
    )
    inputs.contrasts = [("faces > houses", "T", ["faces", "houses"], [1, -1])]
    pipeline.connect(first_level, "outputnode.con_images", group, f"in{number}")

has_spm = spm.Info.version()
if has_spm:
    design = Node(spm.OneSampleTTestDesign(), name="design")
    estimate = Node(spm.EstimateModel(estimation_method={"Classical": 1}), name="estimate")
    pipeline.connect(group, "out", design, "in_files")
    pipeline.connect(design, "spm_mat_file", estimate, "spm_mat_file")

done = {node.name: node for node in pipeline.run().nodes}
if has_spm:
    print("Group model:", done["estimate"].result.outputs.spm_mat_file)
else:
    design = spm.OneSampleTTestDesign(in_files=done["group"].result.outputs.out)
    print(
        f"SPM is not installed, so this stops before testing {len(design.inputs.in_files)} images."
    )

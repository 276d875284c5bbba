"""LowRankGLM alone: where the responses to faces and houses differ, across subjects."""

from pathlib import Path

import nibabel as nib
from nipype import Node

from nipype_dmopt import LowRankGLM, write_demo_study

subjects = write_demo_study("study")
compare = LowRankGLM(
    bold_files=[subject["bold"] for subject in subjects],
    events_files=[subject["events"] for subject in subjects],
    mask_files=subjects[0]["mask"],
    conditions=["faces", "houses"],
)
outputs = Node(compare, "compare", base_dir=Path("work").absolute()).run().outputs
print(f"The responses differ in {nib.load(outputs.selected_mask).get_fdata().sum():.0f} voxels.")
print("Each subject's effect:", *outputs.effect_maps, sep="\n")

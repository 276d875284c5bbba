"""AdaptiveSPM alone: learn the response in one region, and fit the run with it."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
from nipype import Node

from nipype_dmopt import AdaptiveSPM, write_demo_study

subject = write_demo_study("study")[0]
brain = nib.load(subject["mask"])
region = np.zeros(brain.shape, np.uint8)
region[14:19, 5:10] = 1  # where the demo's response is 2 s late
nib.Nifti1Image(region, brain.affine).to_filename("region.nii.gz")

fit = AdaptiveSPM(
    bold_files=subject["bold"], events_files=subject["events"], learn_mask="region.nii.gz"
)
outputs = Node(fit, "adapt", base_dir=Path("work").absolute()).run().outputs
print(
    f"The response peaks at {json.loads(Path(outputs.shape_file).read_text())['time_to_peak']} s."
)
print("Maps:", *outputs.z_maps, sep="\n")

"""DesignOptimizer alone: a robust design for each run, ready for FILM or any other GLM."""

from pathlib import Path

from nipype import MapNode

from nipype_dmopt import DesignOptimizer, write_demo_study

subjects = write_demo_study("study")[:2]
optimizer = DesignOptimizer(contrasts=["difference=faces-houses"], keep_z=0.9)
node = MapNode(
    optimizer, ["bold_files", "events_files"], "optimize", base_dir=Path("work").absolute()
)
node.inputs.bold_files = [subject["bold"] for subject in subjects]
node.inputs.events_files = [subject["events"] for subject in subjects]
print("Designs:", *node.run().outputs.design_mat, sep="\n")

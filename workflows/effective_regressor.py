"""EffectiveRegressor alone: what a design can detect with 80 % power, before any scan."""

from pathlib import Path

from nipype import Node

from nipype_dmopt import EffectiveRegressor, write_demo_study

events = write_demo_study("study")[0]["events"]
plan = EffectiveRegressor(events_files=events, tr=2.0, n_volumes=200, alpha=0.001, power=0.8)
plan.inputs.contrasts = ["faces", "difference=faces-houses"]
outputs = Node(plan, "plan", base_dir=Path("work").absolute()).run().outputs
for name, effect in zip(outputs.contrast_names, outputs.required_effects, strict=True):
    print(f"{name} needs {effect:.2f} % BOLD")

"""Decode faces from houses with nilearn, from single trials, leaving one run out."""

from pathlib import Path

import pandas as pd
from nilearn.decoding import Decoder
from nilearn.image import concat_imgs, index_img
from nipype import Node
from sklearn.model_selection import LeaveOneGroupOut

from nipype_dmopt import TrialEstimates, write_demo_study

runs = write_demo_study("study")[:3]  # three simulated subjects stand in for one subject's runs
trials = TrialEstimates(
    bold_files=[run["bold"] for run in runs],
    events_files=[run["events"] for run in runs],
    mask_files=runs[0]["mask"],
)
outputs = Node(trials, "trials", base_dir=Path("work").absolute()).run().outputs

tables = [pd.read_csv(path, sep="\t") for path in outputs.table_files]
table = pd.concat([run_table.assign(run=number) for number, run_table in enumerate(tables)])
usable = table.variance_inflation.notna().to_numpy()
decoder = Decoder(mask=outputs.mask_file, cv=LeaveOneGroupOut(), scoring="accuracy")
decoder.fit(
    index_img(concat_imgs(outputs.effect_files), usable), table.condition[usable], table.run[usable]
)
print(f"Accuracy: {pd.DataFrame(decoder.cv_scores_).mean(axis=None):.0%}")

"""The effect and the variances to plan with, from an earlier study's group folder."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import InputError, listing
from ...io.images.bold import read_map, require_same_space
from ...io.publish import command_in
from ...io.stored.groups import GroupAnalysisSummary
from ...io.stored.results import Folder
from ...io.stored.summaries import SUMMARY
from ..runs.cohort import design_of

SELECTED = (
    "The earlier effect is that of the locations that passed, which overstates it, so the subjects "
    "needed are too few. Give a region that was chosen beforehand with --earlier-mask."
)


@dataclass(frozen=True)
class EarlierStudy:
    """In the unit of an effect map: the `effect`, and the SD of subjects' true effects.

    `noise` is the SD, in percent, for which a plan gives the earlier fits' standard errors.
    """

    effect: float
    between_sd: float
    noise: float


def read_earlier(folder: str, contrast: str, mask_file: str | None) -> EarlierStudy:
    """The medians over the locations in the mask, or else over those that passed."""
    if command_in(Path(folder)) != "group":
        raise InputError(
            f"{folder} holds no results of 'dmopt group'. Those of 'dmopt bids' are in a folder "
            "whose name has 'effects', once its group level has had --correction."
        )
    results = Folder(Path(folder, SUMMARY), GroupAnalysisSummary)
    summary, masked_space = results.summary, results.masked_space
    means = {term.contrast: term.folder for term in summary.terms if term.term == "mean"}
    if contrast not in means:
        raise InputError(
            f"The earlier study has no contrast {contrast!r}, only {listing(means)}. Name yours as "
            "one of those, with --contrast."
        )
    if not results.file(f"{means[contrast]}/noise").exists() or "%" not in summary.unit:
        raise InputError(f"The effects in {folder} are not in percent, so they do not carry over.")

    def read(name: str) -> np.ndarray:
        return results.read(f"{means[contrast]}/{name}")

    chosen = read("thresholded_z") != 0
    if mask_file:
        mask, space = read_map(mask_file)
        require_same_space(masked_space.space, results.file("mask"), space, mask_file)
        chosen = mask[masked_space.locations] > 0
    elif chosen.any():
        chosen &= read("z") * read("z")[np.abs(read("z")).argmax()] > 0  # on the peak's side
    if not chosen.any():
        raise InputError(
            f"No location of {contrast!r} in {folder} is in the mask or passed. Give a region of "
            "its space with --earlier-mask."
        )
    weights = design_of(summary.cohort).means.mean(axis=0)
    total = read("variance")[chosen] / np.sum(weights**2)
    between = np.mean(
        total - read("within_variance")[chosen]
    )  # an estimate is too skewed for a median
    effect, noise = (np.median(read(name)[chosen]) for name in ("effect", "noise"))
    return EarlierStudy(abs(float(effect)), float(np.sqrt(max(between, 0))), float(noise))

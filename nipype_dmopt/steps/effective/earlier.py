"""The effect and the variances to plan with, from an earlier study's group folder.

This serves `dmopt plan --earlier`. A location *passed* if it is in that study's thresholded map.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import Array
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
    """An earlier study's `effect` and the SD of subjects' true effects, in its maps' unit.

    `noise` is the SD, in percent, for which a plan gives the earlier fits' standard errors.
    """

    effect: float
    between_sd: float
    noise: float


def _folder_of_mean(results: Folder[GroupAnalysisSummary], folder: str, contrast: str) -> str:
    """Return the subfolder with a contrast's test of the mean, or refuse if it cannot serve."""
    summary = results.summary
    subfolders = {}
    for term in summary.terms:
        if term.term == "mean":
            subfolders[term.contrast] = term.folder
    if contrast not in subfolders:
        raise InputError(
            f"The earlier study has no contrast {contrast!r}, only {listing(subfolders)}. Name "
            "yours as one of those, with --contrast."
        )
    subfolder = subfolders[contrast]
    has_noise_map = results.file(f"{subfolder}/noise").exists()
    if not has_noise_map or "%" not in summary.unit:
        raise InputError(f"The effects in {folder} are not in percent, so they do not carry over.")
    return subfolder


def _locations_to_use(
    results: Folder[GroupAnalysisSummary], subfolder: str, mask_file: str | None
) -> Array:
    """Mark the tested locations in the mask, or else those that passed with the peak's sign."""
    has_passed = results.read(f"{subfolder}/thresholded_z") != 0
    if mask_file:
        masked_space = results.masked_space
        mask, mask_space = read_map(mask_file)
        require_same_space(masked_space.space, results.file("mask"), mask_space, mask_file)
        return mask[masked_space.locations] > 0
    if not has_passed.any():
        return has_passed
    z = results.read(f"{subfolder}/z")
    peak_z = z[np.abs(z).argmax()]
    return has_passed & (z * peak_z > 0)


def read_earlier(folder: str, contrast: str, mask_file: str | None) -> EarlierStudy:
    """Read an earlier study's figures, over the locations in the mask, or else those that passed.

    The effect and the noise are medians. The group's mean is Σ w[i]·effect[i] over subjects i, so

        between_sd² = mean over locations of (variance of that mean / Σ w² − first-level variance)
    """
    if command_in(Path(folder)) != "group":
        raise InputError(
            f"{folder} holds no results of 'dmopt group'. Those of 'dmopt bids' are in a folder "
            "whose name has 'effects', once its group level has had --correction."
        )
    results = Folder(Path(folder, SUMMARY), GroupAnalysisSummary)
    subfolder = _folder_of_mean(results, folder, contrast)
    is_used = _locations_to_use(results, subfolder, mask_file)
    if not is_used.any():
        raise InputError(
            f"No location of {contrast!r} in {folder} is in the mask or passed. Give a region of "
            "its space with --earlier-mask."
        )

    def read_used(name: str) -> Array:
        return results.read(f"{subfolder}/{name}")[is_used]

    subject_weights = design_of(results.summary.cohort).means.mean(axis=0)
    total_variance = read_used("variance") / np.sum(subject_weights**2)
    # An estimate of this variance is too skewed for a median.
    between_variance = np.mean(total_variance - read_used("within_variance"))
    between_sd = np.sqrt(max(between_variance, 0))
    effect = np.median(read_used("effect"))
    noise = np.median(read_used("noise"))
    return EarlierStudy(effect=abs(float(effect)), between_sd=float(between_sd), noise=float(noise))

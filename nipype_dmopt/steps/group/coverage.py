"""Where subjects have data, and their effects there. A location that most have is tested."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ...arrays import Array, in_threads, spread_evenly
from ...errors import InputError
from ...io.images.bold import read_map, require_same_space
from ...io.images.spaces import Grid, MaskedSpace
from ...io.stored.results import Results, Writer, map_stem
from .subjects import entities_of, require_comparable

_USUAL_COVERAGE = 0.85  # of the tested locations; a subject who has less is named
_MOST_NAMED = 5
_SUBJECTS_SAMPLED = 20  # for a mean over subjects that is not tested; more would only take longer

Subject = Sequence[Sequence[Results]]  # for each level of a repeated measure, its results


def had_by_most(counts: Array, sizes: Array) -> Array:
    """Whether over half of every group has each location. `counts` is groups × locations."""
    return np.all(2 * counts > sizes[:, None], axis=0)


@dataclass(frozen=True)
class Coverage:
    """`masks` holds each subject's locations, a bit each: those that all their results have."""

    subjects: Sequence[Subject]
    masked_space: MaskedSpace
    masks: Sequence[Array]

    @classmethod
    def of(cls, subjects: Sequence[Subject], groups: Array, threads: int = 1) -> "Coverage":
        """`groups` numbers each subject's group from 0."""
        require_comparable(first := subjects[0][0][0])
        space = first.masked_space.space

        def mask_of(subject: Subject) -> Array:
            inside = np.ones(space.size, bool)
            for results in (results for level in subject for results in level):
                mask, mask_space = read_map(results.file("mask"))
                require_same_space(space, first.file("mask"), mask_space, results.file("mask"))
                inside &= mask > 0
            return np.packbits(inside)

        masks = in_threads(mask_of, subjects, threads)
        counts = np.zeros((groups.max() + 1, space.size), np.int32)
        for group, mask in zip(groups, masks, strict=True):
            counts[group] += np.unpackbits(mask, count=space.size)
        locations = np.flatnonzero(had_by_most(counts, np.bincount(groups)))
        if not len(locations):
            raise InputError("Most subjects share no voxel. Give data in one standard space.")
        return cls(subjects, replace(first.masked_space, locations=locations), masks)

    def _has(self, subject: int) -> Array:
        return np.unpackbits(self.masks[subject], count=self.masked_space.space.size) > 0

    @cached_property
    def counts(self) -> Array:
        """How many subjects have each location of the whole space."""
        counts = np.zeros(self.masked_space.space.size, np.int32)
        for subject in range(len(self.masks)):
            counts += self._has(subject)
        return counts

    @property
    def is_whole(self) -> bool:
        return bool(self.counts[self.masked_space.locations].min() == len(self.masks))

    def effects(self, contrast: str, threads: int = 1) -> Array:
        """Subjects × levels × the region's locations. Several results of a level are averaged.

        It is NaN where a subject has no data, and throughout if a level lacks the contrast.
        """
        locations = self.masked_space.locations
        effects = np.empty((len(self.subjects), len(self.subjects[0]), len(locations)), np.float32)

        def read(subject: int) -> None:
            for level, inputs in enumerate(self.subjects[subject]):
                maps = [
                    read_map(results.file(map_stem("effect", entry.label)))[0][locations]
                    for results in inputs
                    for entry in results.contrasts
                    if entry.name == contrast
                ]
                effects[subject, level] = np.mean(maps, axis=0) if maps else np.nan
            is_there = self._has(subject)[locations] & np.isfinite(effects[subject]).all(axis=0)
            effects[subject][:, ~is_there] = np.nan

        in_threads(read, range(len(self.subjects)), threads)
        return effects

    def first_level_noise(self, contrast: str) -> tuple[Array, Array] | None:
        """For planning another study, from some of the subjects; None if no fit has a plan.

        The first is the variance that the first level gives a subject's mean effect. The second is
        the noise SD for which `dmopt plan` would give a fit's standard error.
        """
        locations, of_subjects, in_noise = self.masked_space.locations, [], []
        for index in spread_evenly(len(self.subjects), _SUBJECTS_SAMPLED):
            subject, parts = self.subjects[index], []
            shares = [(fit, 1 / len(level) / len(subject)) for level in subject for fit in level]
            for fit, share in shares:
                for entry in fit.contrasts:
                    if entry.name == contrast and entry.planned:
                        variance = read_map(fit.file(map_stem("variance", entry.label)))[0]
                        variance = np.where(variance > 0, variance, np.nan)[locations]
                        parts.append(share**2 * variance)
                        in_noise.append(variance / entry.planned.error**2)
            of_subjects += [np.sum(parts, axis=0)] if parts else []
        if not in_noise:
            return None
        within, noise = (
            np.ma.masked_invalid(v).mean(axis=0).filled(0) for v in (of_subjects, in_noise)
        )
        return within, np.sqrt(noise)

    def notes(self, labels: Sequence[str]) -> list[str]:
        shares = [
            self._has(index)[self.masked_space.locations].mean() for index in range(len(labels))
        ]
        small = [
            f"{label!r} ({share:.0%})"
            for label, share in zip(labels, shares, strict=True)
            if share < _USUAL_COVERAGE
        ]
        named = ", ".join(small[:_MOST_NAMED]) + " and others" * (len(small) > _MOST_NAMED)
        note = (
            f"The masks of subject {named} hold only that much of what was tested. The rest is "
            "tested on the other subjects; see the map of coverage."
        )
        return [note] * bool(small)

    def write(self, writer: Writer, anatomical: str | None = None) -> None:
        """The mask, the coverage, and what the maps are drawn on."""
        masked_space = self.masked_space
        writer.map("mask", masked_space, 1.0, description="the locations that most subjects have")
        everywhere = replace(masked_space, locations=np.arange(masked_space.space.size))
        writer.map("coverage", everywhere, self.counts, description="subjects with data")
        if anatomical:
            image = _resampled(anatomical, masked_space)
            writer.map("background", masked_space, image, description=f"{anatomical}, resampled")
        else:
            runs = [subject[0][0] for subject in self.subjects]
            writer.map(
                "background",
                masked_space,
                mean_image(runs, masked_space),
                description="the mean BOLD",
            )


def _mean_file(results: Results) -> Path | None:
    """That of one of their runs."""
    name, entities = map_stem("mean") + results.summary.extension, entities_of(results).items()
    folder = results.path.parent
    for path in sorted([*folder.glob(f"*{name}"), *folder.glob(f"run-*/{name}")]):
        if all(f"{key}-{value}_" in path.name for key, value in entities):
            return path
    return None


def mean_image(subjects: Sequence[Results], masked_space: MaskedSpace) -> Array:
    """Some subjects' mean BOLD, each over its median. It is flat where the runs' maps are gone."""
    total, counts = np.zeros((2, len(masked_space.locations)))
    for index in spread_evenly(len(subjects), _SUBJECTS_SAMPLED):
        with suppress(InputError):
            if path := _mean_file(subjects[index]):
                mean = np.nan_to_num(read_map(path)[0][masked_space.locations])
                if (is_there := mean > 0).any():
                    total += is_there * mean / np.median(mean[is_there])
                    counts += is_there
    return np.where(counts > 0, total / np.maximum(counts, 1), 1.0)


def _resampled(path: str, masked_space: MaskedSpace) -> Array:
    from scipy.ndimage import map_coordinates

    values, grid = read_map(path)
    if not isinstance(grid, Grid) or not isinstance(masked_space.space, Grid):
        raise InputError(f"--anatomical is for volumes, and {path} or the data are not.")
    voxels = np.array(np.unravel_index(masked_space.locations, masked_space.space.shape, order="F"))
    mapping = np.linalg.solve(grid.affine, masked_space.space.affine)[:3]
    places = mapping[:, :3] @ voxels + mapping[:, 3:]
    image = map_coordinates(grid.unflatten(np.nan_to_num(values)), places, order=1)
    if not image.any():
        raise InputError(f"{path} covers nothing of the data. Give an image in their space.")
    return image

"""Where subjects have data, and their effects there. A location that most have is tested.

A *level* is one of a repeated measure, such as a session; without one, each subject has a single
level. A `Results` is the output of one first-level fit. Its *planned error* is the standard error
that its design alone predicts, in noise SDs.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from ...arrays import Array, in_threads, spread_evenly
from ...errors import InputError
from ...io.images.bold import read_map, require_same_space
from ...io.images.spaces import Grid, MaskedSpace
from ...io.stored.results import Results, Writer, map_stem
from .subjects import entities_of, require_comparable

# A subject who has less than this share of the tested locations is named. It is a round choice.
_USUAL_COVERAGE = 0.85
_MOST_NAMED = 5  # subjects in one warning, to keep it short
_SUBJECTS_SAMPLED = 20  # for a mean over subjects that is not tested; more would only take longer

Subject = Sequence[Sequence[Results]]  # for each level of a repeated measure, its results


def had_by_most(counts: Array, sizes: Array) -> Array:
    """Say whether over half of every group has each location.

    `counts` is groups × locations, and `sizes` has the number of subjects in each group.
    """
    return np.all(2 * counts > sizes[:, None], axis=0)


def _packed_mask(subject: Subject, reference: Results) -> Array:
    """Read the locations that all of a subject's results have, as a bit each.

    They must lie in the space of the `reference`.
    """
    space = reference.masked_space.space
    is_inside = np.ones(space.size, bool)
    for level in subject:
        for results in level:
            mask_file = results.file("mask")
            mask, mask_space = read_map(mask_file)
            require_same_space(space, reference.file("mask"), mask_space, mask_file)
            is_inside &= mask > 0
    return np.packbits(is_inside)


def _level_effect(level: Sequence[Results], contrast: str, locations: Array) -> Array | float:
    """Read a contrast's mean effect over the results of one level. It is NaN if none has it."""
    maps = []
    for results in level:
        for entry in results.contrasts:
            if entry.name == contrast:
                effect, _ = read_map(results.file(map_stem("effect", entry.label)))
                maps.append(effect[locations])
    if not maps:
        return np.nan
    return np.mean(maps, axis=0)


def _planned_variances(
    fit: Results, contrast: str, locations: Array
) -> Iterator[tuple[Array, float]]:
    """Yield a contrast's variance, NaN without data, and its planned error, if the fit has both."""
    for entry in fit.contrasts:
        if entry.name == contrast and entry.planned:
            variance, _ = read_map(fit.file(map_stem("variance", entry.label)))
            variance = np.where(variance > 0, variance, np.nan)
            yield variance[locations], entry.planned.error


def _mean_of_finite(maps: Sequence[Array]) -> Array:
    """Average the maps' finite values at each location. Where there is none, the mean is 0."""
    return np.ma.masked_invalid(maps).mean(axis=0).filled(0)


@dataclass(frozen=True)
class Coverage:
    """The locations that are tested, and which subjects have them.

    `masks` holds each subject's locations, a bit each: those that all their results have.
    """

    subjects: Sequence[Subject]
    masked_space: MaskedSpace
    masks: Sequence[Array]

    @classmethod
    def of(cls, subjects: Sequence[Subject], groups: Array, threads: int = 1) -> "Coverage":
        """Read the subjects' masks. `groups` numbers each subject's group from 0."""
        first = subjects[0][0][0]
        require_comparable(first)
        size = first.masked_space.space.size
        masks = in_threads(partial(_packed_mask, reference=first), subjects, threads)
        counts = np.zeros((groups.max() + 1, size), np.int32)
        for group, mask in zip(groups, masks, strict=True):
            counts[group] += np.unpackbits(mask, count=size)
        group_sizes = np.bincount(groups)
        locations = np.flatnonzero(had_by_most(counts, group_sizes))
        if not len(locations):
            raise InputError("Most subjects share no voxel. Give data in one standard space.")
        return cls(subjects, replace(first.masked_space, locations=locations), masks)

    def _mask_of(self, subject: int) -> Array:
        """Unpack a subject's mask, which is over the whole space."""
        return np.unpackbits(self.masks[subject], count=self.masked_space.space.size) > 0

    @cached_property
    def counts(self) -> Array:
        """How many subjects have each location of the whole space."""
        counts = np.zeros(self.masked_space.space.size, np.int32)
        for subject in range(len(self.masks)):
            counts += self._mask_of(subject)
        return counts

    @property
    def is_whole(self) -> bool:
        """Whether every subject has every tested location."""
        fewest_subjects = self.counts[self.masked_space.locations].min()
        return bool(fewest_subjects == len(self.masks))

    def effects(self, contrast: str, threads: int = 1) -> Array:
        """Read a contrast's effects, as subjects × levels × tested locations.

        Several results of a level are averaged. It is NaN where a subject has no data, and
        throughout if a level lacks the contrast.
        """
        locations = self.masked_space.locations
        n_subjects = len(self.subjects)
        n_levels = len(self.subjects[0])
        effects = np.empty((n_subjects, n_levels, len(locations)), np.float32)

        def read_subject(subject: int) -> None:
            for number, level in enumerate(self.subjects[subject]):
                effects[subject, number] = _level_effect(level, contrast, locations)
            is_in_mask = self._mask_of(subject)[locations]
            has_every_level = np.isfinite(effects[subject]).all(axis=0)
            has_data = is_in_mask & has_every_level
            effects[subject][:, ~has_data] = np.nan

        in_threads(read_subject, range(n_subjects), threads)
        return effects

    def first_level_noise(self, contrast: str) -> tuple[Array, Array] | None:
        """Return two maps for planning another study, or None if no fit has a plan.

        The first is the variance that the first level gives a subject's mean effect. The second is
        the noise SD for which `dmopt plan` would give a fit's standard error. For fits with the
        variance v, the share w of their subject's mean, and the planned error e in noise SDs:

            within variance = mean over subjects of Σ w²·v,    noise = √(mean over fits of v/e²)

        They come from some of the subjects.
        """
        locations = self.masked_space.locations
        subject_variances = []
        noise_variances = []
        for index in spread_evenly(len(self.subjects), _SUBJECTS_SAMPLED):
            subject = self.subjects[index]
            terms = []
            for level in subject:
                for fit in level:
                    share = 1 / len(level) / len(subject)
                    for variance, planned_error in _planned_variances(fit, contrast, locations):
                        terms.append(share**2 * variance)
                        noise_variances.append(variance / planned_error**2)
            if terms:
                subject_variances.append(np.sum(terms, axis=0))
        if not noise_variances:
            return None
        return _mean_of_finite(subject_variances), np.sqrt(_mean_of_finite(noise_variances))

    def notes(self, labels: Sequence[str]) -> list[str]:
        """Warn of subjects whose masks lack much of what is tested. `labels` name all subjects."""
        small_masks = []
        for subject, label in enumerate(labels):
            share = self._mask_of(subject)[self.masked_space.locations].mean()
            if share < _USUAL_COVERAGE:
                small_masks.append(f"{label!r} ({share:.0%})")
        if not small_masks:
            return []
        named = ", ".join(small_masks[:_MOST_NAMED])
        if len(small_masks) > _MOST_NAMED:
            named += " and others"
        return [
            f"The masks of subject {named} hold only that much of what was tested. The rest is "
            "tested on the other subjects; see the map of coverage."
        ]

    def write(self, writer: Writer, anatomical: str | None = None) -> None:
        """Write the mask, the coverage, and as a background the `anatomical` or the mean BOLD."""
        masked_space = self.masked_space
        writer.map("mask", masked_space, 1.0, description="the locations that most subjects have")
        write_counts(writer, masked_space, self.counts)
        if anatomical:
            image = _resampled(anatomical, masked_space)
            writer.map("background", masked_space, image, description=f"{anatomical}, resampled")
        else:
            first_fits = [subject[0][0] for subject in self.subjects]
            write_mean_image(writer, masked_space, first_fits)


def write_counts(writer: Writer, masked_space: MaskedSpace, counts: Array) -> None:
    """Write the map of coverage: how many subjects have each location, tested or not."""
    everywhere = replace(masked_space, locations=np.arange(masked_space.space.size))
    writer.map("coverage", everywhere, counts, description="subjects with data")


def _mean_file(results: Results) -> Path | None:
    """Find the mean image of one of the runs behind some results."""
    name = map_stem("mean") + results.summary.extension
    tags = [f"{key}-{value}_" for key, value in entities_of(results).items()]
    folder = results.path.parent
    paths = [*folder.glob(f"*{name}"), *folder.glob(f"run-*/{name}")]
    for path in sorted(paths):
        if all(tag in path.name for tag in tags):
            return path
    return None


def write_mean_image(writer: Writer, masked_space: MaskedSpace, fits: Sequence[Results]) -> None:
    """Write, as the background, the mean BOLD of some of the `fits`, each over its median.

    It is flat where the runs' maps are gone.
    """
    locations = masked_space.locations
    total = np.zeros(len(locations))
    counts = np.zeros(len(locations))
    for index in spread_evenly(len(fits), _SUBJECTS_SAMPLED):
        with suppress(InputError):  # a background is not worth stopping for
            path = _mean_file(fits[index])
            if not path:
                continue
            mean, _ = read_map(path)
            mean = np.nan_to_num(mean[locations])
            has_data = mean > 0
            if has_data.any():
                total += has_data * mean / np.median(mean[has_data])
                counts += has_data
    image = np.where(counts > 0, total / np.maximum(counts, 1), 1.0)
    writer.map("background", masked_space, image, description="the mean BOLD")


def _resampled(path: str, masked_space: MaskedSpace) -> Array:
    """Read an anatomical image at the tested voxels, by linear interpolation."""
    from scipy.ndimage import map_coordinates

    values, anatomical_grid = read_map(path)
    data_grid = masked_space.space
    if not isinstance(anatomical_grid, Grid) or not isinstance(data_grid, Grid):
        raise InputError(f"--anatomical is for volumes, and {path} or the data are not.")
    voxels = np.array(np.unravel_index(masked_space.locations, data_grid.shape, order="F"))
    data_to_anatomical = np.linalg.solve(anatomical_grid.affine, data_grid.affine)
    coordinates = apply_affine(data_to_anatomical, voxels.T).T
    volume = anatomical_grid.unflatten(np.nan_to_num(values))
    image = map_coordinates(volume, coordinates, order=1)
    if not image.any():
        raise InputError(f"{path} covers nothing of the data. Give an image in their space.")
    return image

"""The options of tests across subjects."""

from dataclasses import dataclass
from typing import ClassVar

from .base import Options, choice, file_option, option


@dataclass(frozen=True)
class CohortFields:
    """The design across subjects. An input is a run for `compare`, and a folder for `group`."""

    groups: tuple[str, ...] = option(
        (),
        "each input's group, to test whether groups differ",
        str,
        count="+",
        metavar="LABEL",
        common=True,
    )
    within: tuple[str, ...] = option(
        (),
        "each input's level of a repeated measure, such as its session",
        str,
        count="+",
        metavar="LABEL",
        common=("group",),
    )
    covariates: str | None = file_option(
        "a table with a row for each subject, to adjust for", common=("group",)
    )
    covariate_columns: tuple[str, ...] = option(
        (), "the columns of that table to use; by default all", str, count="+", metavar="COLUMN"
    )


@dataclass(frozen=True)
class PermutationFields:
    """The options that every permutation test has, for a group of options to inherit."""

    fwe_alpha: float = option(0.05, "family-wise error rate", within=(1e-4, 0.5), metavar="ALPHA")
    permutations: int = option(1000, "sign flips", int, within=(20, 1e6), metavar="N")
    cluster_threshold: float = option(
        0.001,
        "for --correction cluster, the uncorrected p that forms clusters",
        within=(1e-6, 0.05),
        metavar="P",
    )
    seed: int = option(0, "seed of the permutations", int, metavar="N")


@dataclass(frozen=True)
class CorrectionOptions(PermutationFields, Options):
    """correction for many locations"""

    IS_OF_RUNS: ClassVar[bool] = False

    correction: str = choice(
        "fdr max cluster tfce",
        "the false discovery rate; or the family-wise error, by the maximum statistic, cluster "
        "mass or threshold-free cluster enhancement",
        common=True,
    )
    fdr: float = option(0.05, "two-sided false discovery rate", within=(1e-12, 1), metavar="RATE")

    @property
    def level(self) -> float:
        """The corrected p at which a location passes."""
        if self.correction == "fdr":
            return self.fdr
        return self.fwe_alpha


@dataclass(frozen=True)
class GroupOptions(CohortFields, Options):
    """the design across subjects, and what is shown"""

    IS_OF_RUNS: ClassVar[bool] = False

    group_variances: str = choice("unequal equal", "give each group its own variance, or pool them")
    regions: str | None = file_option(
        "a label image, or a table of spheres with x, y and z in mm, for a table of each "
        "subject's mean effects",
        common=True,
    )
    anatomical: str | None = file_option("an image to draw the maps on; by default the mean BOLD")
    surface: tuple[str, ...] = option(
        (),
        "for surface data, a mesh for each hemisphere; by default those of the fits",
        str,
        count="+",
        is_file=True,
        metavar="MESH",
    )
    peak_atlas: str | None = file_option("a label image that names the region of each peak")


GROUP_OPTIONS: tuple[type[Options], ...] = (GroupOptions, CorrectionOptions)

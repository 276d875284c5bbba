"""The options of AdaptiveSPM."""

from dataclasses import dataclass, replace

from ..errors import ExitCode, InputError
from .base import LEARNING, ONE_SHAPE, NoEffectRule, Options, choice, file_option, option


@dataclass(frozen=True)
class LearningMethodOptions(Options):
    """method"""

    method: str = choice(
        "adaptive local",
        "'adaptive' learns one shape for all locations; 'local' learns a response for each, and a "
        "delay for each subject",
        common=True,
    )


@dataclass(frozen=True)
class LearningOptions(Options):
    """learned shape: what is learned"""

    shape_form: str = choice(
        "convolved profile",
        "learn an HRF that is convolved with the events, or the paper's response to a whole "
        "trial, which needs equal durations",
        methods=ONE_SHAPE,
        idle=NoEffectRule.WITH_A_SHAPE | NoEffectRule.IN_A_STUDY,
    )
    shape_before: float = option(
        8.0,
        "how long before the onset the shape may start",
        within=(0, 30),
        metavar="SECONDS",
        methods=ONE_SHAPE,
        idle=NoEffectRule.WITH_A_SHAPE,
    )
    shape_length: float = option(
        28.0,
        "how long after the onset the HRF may last",
        within=(8, 120),
        metavar="SECONDS",
        methods=ONE_SHAPE,
        idle=NoEffectRule.WITH_A_SHAPE,
    )
    learn_mask: str | None = file_option(
        "learn one shape from these voxels alone; under --method local, what all locations share",
        methods=LEARNING,
        idle=NoEffectRule.WITH_A_SHAPE,
        may_differ=True,
    )
    parcels: str | None = file_option(
        "a label image, as for --atlas; learn one shape for each label",
        methods=ONE_SHAPE,
        idle=NoEffectRule.IN_TRIALS,
        may_differ=True,
    )


@dataclass(frozen=True)
class AdaptiveOptions(Options):
    """learned shape: how it is learned and used"""

    shape: str | None = file_option(
        "use a shape learned elsewhere: a shape.json, or a table of 'time' and one response",
        common=("fit", "trials"),
        methods=LEARNING,
        idle=NoEffectRule.IN_A_STUDY,
        may_differ=True,
    )
    inference: str = choice(
        "held-out same-data",
        "test on data that did not give the shape; 'same-data' makes p-values too small",
        methods=LEARNING,
        idle=NoEffectRule.IN_A_STUDY,
    )
    shape_prior: str = choice(
        "auto plausible roughness",
        "shrink towards a plausible response, or only smooth as the paper does; 'auto' is the "
        "paper's with --shape-form profile, --shape-start or --shape-smoothing",
        methods=ONE_SHAPE,
        idle=NoEffectRule.WITH_A_SHAPE | NoEffectRule.IN_A_STUDY,
    )
    shape_start: str = choice(
        "canonical flat fir",
        "the first guess of the paper's fit",
        methods=ONE_SHAPE,
        idle=NoEffectRule.WITH_A_SHAPE | NoEffectRule.IN_A_STUDY,
    )
    shape_smoothing: str = choice(
        "inside outside",
        "choose the roughness penalty by GCV inside or outside the loop",
        methods=ONE_SHAPE,
        idle=NoEffectRule.WITH_A_SHAPE | NoEffectRule.IN_A_STUDY,
    )
    max_iterations: int = option(
        1000,
        "most iterations before giving up",
        int,
        within=(1, 1e6),
        metavar="N",
        methods=ONE_SHAPE,
        idle=NoEffectRule.WITH_A_SHAPE,
    )
    bootstrap: int = option(
        100,
        "draws for the shape's band",
        int,
        within=(10, 10_000),
        metavar="N",
        methods=ONE_SHAPE,
        idle=NoEffectRule.WITH_A_SHAPE,
        may_differ=True,
    )
    seed: int = option(0, "seed of those draws", int, metavar="N", may_differ=True)

    def resolved(self, learning: LearningOptions) -> "AdaptiveOptions":
        """These options, with a `shape_prior` of 'auto' replaced by the prior that it means."""
        changed = self.changed()
        tunes_paper_fit = "shape_start" in changed or "shape_smoothing" in changed
        if self.shape_prior == "plausible" and tunes_paper_fit:
            message = "--shape-start and --shape-smoothing need --shape-prior roughness."
            raise InputError(message, ExitCode.USAGE)
        if self.shape_prior != "auto":
            return self
        if tunes_paper_fit or learning.shape_form == "profile":
            return replace(self, shape_prior="roughness")
        return replace(self, shape_prior="plausible")

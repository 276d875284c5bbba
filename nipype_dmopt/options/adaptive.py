"""The options of AdaptiveSPM."""

from dataclasses import dataclass

from .base import Options, choice, file_option, option


@dataclass(frozen=True)
class LearningOptions(Options):
    """learned shape: what is learned"""

    shape_form: str = choice(
        "convolved profile",
        "learn an HRF that is convolved with the events, or the paper's response to a whole "
        "trial, which needs equal durations",
    )
    shape_before: float = option(
        8.0, "how long before the onset the shape may start", within=(0, 30), metavar="SECONDS"
    )
    shape_length: float = option(
        28.0, "how long after the onset the HRF may last", within=(8, 120), metavar="SECONDS"
    )
    learn_mask: str | None = file_option("learn the shape from these voxels alone")
    parcels: str | None = file_option("a label image; learn one shape for each label")


@dataclass(frozen=True)
class AdaptiveOptions(Options):
    """learned shape: how it is learned and used"""

    shape: str | None = file_option(
        "use a shape learned elsewhere: a shape.json, or a table of 'time' and one response"
    )
    inference: str = choice(
        "held-out same-data",
        "test on data that did not give the shape; 'same-data' makes p-values too small",
    )
    shape_start: str = choice("canonical flat fir", "the first guess of the alternating fit")
    shape_smoothing: str = choice(
        "inside outside", "choose the roughness penalty by GCV inside or outside the loop"
    )
    max_iterations: int = option(
        1000, "most alternations before giving up", int, within=(1, 1e6), metavar="N"
    )
    bootstrap: int = option(
        100, "resamples for the shape's band", int, within=(10, 10_000), metavar="N"
    )
    seed: int = option(0, "seed of the bootstrap", int, metavar="N")

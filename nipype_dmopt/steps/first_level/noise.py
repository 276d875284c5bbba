"""Write a run's noise maps and volume weights, and say where its model is in doubt."""

import numpy as np

from ...arrays import Array
from ...glm.diagnostics import variance_ratio
from ...glm.fit import Fit
from ...io.images.series import Series
from ...io.stored.results import Writer, map_stem
from ...io.stored.runs import Run
from ...io.tables.table import write_table
from ...model.design import DesignMatrix
from ...options.first_level import BasisOptions, NoiseOptions
from ..runs.filters import filter_warnings

# Ratios of the true variance to the model's, at which a nominal 5 % is about 1 % and 7 %.
_LEAST_VARIANCE_RATIO = 0.6
_MOST_VARIANCE_RATIO = 1.15
_SHORT_RUN = 200  # volumes; a round choice
_MEMORIES_A_RUN = 15  # with fewer, the drift columns hide how far the slow noise rises


def write_noise(writer: Writer, series: Series, fit: Fit, options: NoiseOptions) -> None:
    """Write the mask, the mean, the maps that the noise model has, and any volume weights."""
    maps = {
        "mean": (series.mean, "the mean over the kept volumes, before scaling"),
        "residualVariance": (fit.noise.variance, "the marginal variance of the noise"),
        "rSquared": (fit.r_squared, "the share of variance that the whole design explains"),
    }
    if options.noise_model != "ols":
        maps["noiseLag1"] = (fit.lag1, "the noise's correlation at lag 1")
    if options.noise_model not in ("ols", "ar1"):
        maps["noiseDecay"] = (fit.decay, "the factor by which it falls at each further lag")
    masked_space = series.masked_space
    writer.map("mask", masked_space, 1.0, description="the voxels analysed")
    for stat, (values, description) in maps.items():
        writer.map(map_stem(stat), masked_space, values, statistic=stat, description=description)
    if options.volume_weights == "auto":
        columns = {"weight": fit.model.weighting.of_every_volume}
        path = write_table(writer.folder / "volume_weights.tsv", columns)
        writer.add(
            path,
            description="each volume's weight in the fit: 1 if it is as quiet as the median one, "
            "and 0 if it is censored",
        )


def _is_too_short(volumes: int, fit: Fit) -> bool:
    """Whether a run is too short for its noise, whose memory is about 1/(1 − lag 1) volumes."""
    if volumes >= _SHORT_RUN:
        return False
    memories = (1 - np.median(fit.lag1)) * volumes
    return bool(memories < _MEMORIES_A_RUN)


def noise_warnings(
    run: Run, series: Series, design: DesignMatrix, fit: Fit, contrasts: Array, noise_model: str
) -> list[str]:
    """A warning of the first reason to doubt the noise model, if there is one.

    `contrasts` are the rows of weights that were tested.
    """
    filter_notes = filter_warnings(run, series, design, noise_model)
    if filter_notes or series.has_fault:
        return filter_notes
    if run.settings.options[BasisOptions].infusion:  # it has a stronger warning of its own
        return []
    volumes = len(design.kept)
    if _is_too_short(volumes, fit):
        return [
            f"{run.bold[0]}: the noise is more strongly correlated than {volumes} volumes "
            "can pin down, so p-values may be too small. A shorter --high-pass may help."
        ]
    if noise_model == "spectral" or not len(contrasts):
        return []
    ratio = variance_ratio(fit, design, contrasts)
    if _LEAST_VARIANCE_RATIO < ratio < _MOST_VARIANCE_RATIO:
        return []
    direction = "small" if ratio > 1 else "large"
    return [
        f"{run.bold[0]}: the noise model does not fit the residuals, which have {ratio:.1f} times "
        "the power that it predicts at the design's frequencies. So p-values may be too "
        f"{direction}. Use --noise-model spectral."
    ]

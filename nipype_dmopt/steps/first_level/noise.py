"""Write a run's noise maps and volume weights, and say where its model is in doubt."""

import numpy as np

from ...arrays import Array
from ...glm.diagnostics import pass_band, variance_ratio
from ...glm.fit import Fit
from ...io.images.series import Series
from ...io.stored.results import Writer, map_stem
from ...io.stored.runs import Run
from ...io.tables.table import write_table
from ...model.design import DesignMatrix
from ...options.first_level import BasisOptions, NoiseOptions

_TOLERATED = (0.6, 1.15)  # ratios of variance at which a nominal 5 % is about 1 % and 7 %
_SHORT_RUN = 200  # volumes
_MEMORIES_A_RUN = 15  # with fewer, the drift columns hide how far the slow noise rises


def write_noise(writer: Writer, series: Series, fit: Fit, options: NoiseOptions) -> None:
    maps = {
        "mean": (series.mean, "the mean over the kept volumes, before scaling"),
        "residualVariance": (fit.noise.variance, "the marginal variance of the noise"),
        "rSquared": (fit.r_squared, "the share of variance that the whole design explains"),
        "noiseLag1": (fit.lag1, "the noise's correlation at lag 1"),
        "noiseDecay": (fit.decay, "the factor by which it falls at each further lag"),
    }
    count = {"ols": 3, "ar1": 4}.get(options.noise_model, len(maps))
    writer.map("mask", series.masked_space, 1.0, description="the voxels analysed")
    for stat, (values, description) in list(maps.items())[:count]:
        writer.map(
            map_stem(stat), series.masked_space, values, statistic=stat, description=description
        )
    if options.volume_weights == "auto":
        weights = {"weight": fit.model.weighting.of_every_volume}
        writer.add(
            write_table(writer.folder / "volume_weights.tsv", weights),
            description="each volume's weight in the fit: 1 if it is as quiet as the median one, "
            "and 0 if it is censored",
        )


def filter_warnings(run: Run, series: Series, design: DesignMatrix, noise_model: str) -> list[str]:
    if series.has_fault:  # which can look like a filter
        return []
    if any(each.band for each in run.experiment.conditions):  # the model has the same filter
        return []
    band = pass_band(series.data, design, run.experiment.tr)
    edges = {"below": band.low, "above": band.high}
    if not (where := " or ".join(f"{side} {at:.2g} Hz" for side, at in edges.items() if at)):
        return []
    handled = "The fit gives those frequencies little weight, but effects may still be too small."
    if noise_model != "spectral":
        handled = f"--noise-model {noise_model} does not allow for that, so effects are too small."
    return [
        f"{run.bold[0]} looks temporally filtered: it has next to no power {where}. {handled} "
        "Give unfiltered data if you have them."
    ]


def noise_warnings(
    run: Run, series: Series, design: DesignMatrix, fit: Fit, contrasts: Array, noise_model: str
) -> list[str]:
    """`contrasts` are the rows of weights that were tested."""
    filtered = filter_warnings(run, series, design, noise_model)
    if filtered or series.has_fault:
        return filtered
    if run.settings.options[BasisOptions].infusion:  # it has a stronger warning of its own
        return []
    volumes = len(design.kept)
    if volumes < _SHORT_RUN and (1 - np.median(fit.lag1)) * volumes < _MEMORIES_A_RUN:
        return [
            f"{run.bold[0]}: the noise is more strongly correlated than {volumes} volumes "
            "can pin down, so p-values may be too small. A shorter --high-pass may help."
        ]
    if noise_model == "spectral" or not len(contrasts):
        return []
    if _TOLERATED[0] < (ratio := variance_ratio(fit, design, contrasts)) < _TOLERATED[1]:
        return []
    return [
        f"{run.bold[0]}: the noise model does not fit the residuals, which have {ratio:.1f} times "
        "the power that it predicts at the design's frequencies. So p-values may be too "
        f"{'small' if ratio > 1 else 'large'}. Use --noise-model spectral."
    ]

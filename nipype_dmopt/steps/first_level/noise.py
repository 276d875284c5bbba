"""Write the maps of a run's noise, and say where its model is in doubt."""

import numpy as np

from ...glm.arma import slowest_decay
from ...glm.fit import Fit
from ...glm.misfit import variance_ratio
from ...io.images.series import Series
from ...io.stored.results import Writer, map_stem
from ...io.stored.runs import Run
from ...model.design import Design
from ...options.first_level import BasisOptions

_TOLERATED = (0.6, 1.15)  # ratios of variance at which a nominal 5 % is about 1 % and 7 %
_SHORT_RUN = 200  # volumes
_NOTABLE = 0.2  # a correlation at lag 1


def write_noise_maps(writer: Writer, series: Series, fit: Fit, noise_model: str) -> None:
    maps = {
        "mean": (series.mean, "the mean over the kept volumes, before scaling"),
        "residualVariance": (fit.variance, "the marginal variance of the noise"),
        "rSquared": (fit.r_squared, "the share of variance that the whole design explains"),
        "noiseLag1": (fit.model.pick(fit.lag1), "the noise's correlation at lag 1"),
        "noiseDecay": (
            fit.model.pick(fit.decay),
            "the factor by which it falls at each further lag",
        ),
    }
    count = {"ols": 3, "ar1": 4}.get(noise_model, len(maps))
    writer.map("mask", series.region, 1.0, description="the voxels analysed")
    for stat, (values, description) in list(maps.items())[:count]:
        writer.map(map_stem(stat), series.region, values, statistic=stat, description=description)


def noise_warnings(
    run: Run, series: Series, design: Design, fit: Fit, noise_model: str
) -> list[str]:
    if run.settings.options[BasisOptions].infusion:  # it has a stronger warning of its own
        return []
    at_the_limit = np.mean(fit.model.pick(1.0 * (fit.slowest & (fit.lag1 > _NOTABLE))))
    is_short = len(design.kept) < _SHORT_RUN
    memory = np.median(fit.model.pick(fit.lag1)) - slowest_decay(len(design.kept))
    if at_the_limit > 0.5 or is_short and memory > -0.07:
        return [
            f"{run.bold[0]}: the noise is more strongly correlated than {len(design.kept)} volumes "
            "can pin down, so p-values may be too small. A shorter --high-pass may help."
        ]
    ratio = variance_ratio(series.data, design, fit)
    if _TOLERATED[0] < ratio < _TOLERATED[1]:
        return []
    remedy = "Use --noise-model spectral."
    if noise_model == "spectral":
        remedy = "Look for unmodelled events, and for filtering before the fit."
    return [
        f"{run.bold[0]}: the noise model does not fit the residuals, which have {ratio:.1f} times "
        "the power that it predicts at the design's frequencies. So p-values may be too "
        f"{'small' if ratio > 1 else 'large'}. {remedy}"
    ]

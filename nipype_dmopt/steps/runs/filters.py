"""Say where a run was temporally filtered, and no sidecar tells the model of it."""

from ...glm.diagnostics import pass_band
from ...io.images.series import Series
from ...io.stored.runs import Run
from ...model.design import DesignMatrix


def filter_warnings(run: Run, series: Series, design: DesignMatrix, noise_model: str) -> list[str]:
    """A warning if the data look temporally filtered, and the model does not know of it."""
    if series.has_fault:  # which can look like a filter
        return []
    if any(condition.band for condition in run.experiment.conditions):  # the model has the filter
        return []
    band = pass_band(series.data, design, run.experiment.tr)
    stop_bands = []
    if band.low:
        stop_bands.append(f"below {band.low:.2g} Hz")
    if band.high:
        stop_bands.append(f"above {band.high:.2g} Hz")
    if not stop_bands:
        return []
    if noise_model == "spectral":
        harm = "The fit gives those frequencies little weight, but effects may still be too small."
    else:
        harm = f"--noise-model {noise_model} does not allow for that, so effects are too small."
    return [
        f"{run.bold[0]} looks temporally filtered: it has next to no power "
        f"{' or '.join(stop_bands)}. {harm} Give unfiltered data if you have them."
    ]

"""Estimate the noise to plan with from a pilot run."""

from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ...arrays import Array, spread_evenly
from ...glm.bands import hertz
from ...glm.fit import fit_glm
from ...io.images.bold import Bold, open_bold, read_mask
from ...io.images.clock import read_clock
from ...io.images.series import read_series
from ...io.inheritance import inherited_sidecars
from ...io.timing import read_timing
from ...methods.effective.spectrum import PilotLocations, Spectrum, Uncertainty, at_another_tr
from ...model.design import DesignMatrix, Experiment, build_design
from ...model.events import Condition
from ...options.effective import PlanOptions
from ...options.first_level import DataOptions, NoiseOptions, TimingOptions
from ...resources import Resources
from ..runs.gather import as_list

_SAMPLED_VOXELS = 4000  # more than the noise model samples


def _pilot_tr(bold: Bold, planned_tr: float | None) -> float:
    """Return the TR that the pilot's header or sidecars state, or else the planned one."""
    has_tr_in_header = bold.time.has_unit and bold.time.step
    if has_tr_in_header or inherited_sidecars(bold.paths[0]):
        timing = TimingOptions(tr=None)
    else:
        timing = TimingOptions(tr=planned_tr)
    return read_clock(bold, timing).tr


def _pilot_design(options: PlanOptions, volumes: int, tr: float) -> DesignMatrix:
    """Build the pilot's design. Derivatives keep an early or late response out of the noise."""
    conditions: Sequence[Condition] = []
    if options.pilot_events:
        conditions = read_timing([options.pilot_events], tr, TimingOptions()).conditions
    experiment = Experiment.plain(conditions, tr, volumes)
    return build_design(experiment, "derivative")


def _read_sample(bold: Bold, options: PlanOptions, design: DesignMatrix) -> Array:
    """Read evenly spread voxels of the pilot (volumes × voxels), in percent of their means."""
    mask = read_mask(as_list(options.pilot_mask), bold)
    with TemporaryDirectory() as folder:
        spill_file = Path(folder, "spill")
        series = read_series(bold, mask, design.kept, DataOptions(), spill_file, Resources())
        voxels = spread_evenly(series.data.shape[1], _SAMPLED_VOXELS)
        return series.data[:, voxels]


def pilot_noise(
    options: PlanOptions, tr: float | None, noise_options: NoiseOptions
) -> tuple[Spectrum, float]:
    """Return the pilot's noise spectrum, and the median lag-1 correlation at the planned `tr`.

    The spectrum has the voxels' mean shape and their median variance, in percent squared.
    """
    bold = open_bold(str(options.pilot))
    pilot_tr = _pilot_tr(bold, tr)
    design = _pilot_design(options, bold.volumes, pilot_tr)
    sample = _read_sample(bold, options, design)
    kept_columns = np.arange(1)  # only the noise is of use
    fit = fit_glm(sample, design, noise_options, kept_columns)

    # Volumes of less weight tell the fit less, as if all were a little noisier.
    variance = np.median(fit.noise.variance) / fit.model.weighting.volumes.mean()
    tr_ratio = (tr or pilot_tr) / pilot_tr
    autocorrelation = float(at_another_tr(np.median(fit.lag1), tr_ratio))
    frequencies = hertz(bold.volumes, pilot_tr)
    band_starts = frequencies[fit.model.bands.edges[:-1]]
    uncertainty = Uncertainty(band_starts, fit.model.log_covariance, fit.noise.dof)
    # The default noise model weights the frequencies less than full whitening would.
    is_tempered = noise_options.noise_model == "spectral"
    locations = PilotLocations(fit.noise.variance, fit.lag1, pilot_tr)
    power = fit.mean_spectrum() * variance
    return Spectrum(power, pilot_tr, is_tempered, uncertainty, locations), autocorrelation

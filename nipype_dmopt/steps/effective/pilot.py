"""Estimate the noise to plan with from a pilot run."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ...arrays import spread_evenly
from ...glm.bands import hertz
from ...glm.fit import fit_glm
from ...io.images.bold import open_bold, read_mask
from ...io.images.clock import read_clock
from ...io.images.series import read_series
from ...io.inheritance import inherited_sidecars
from ...io.timing import read_timing
from ...methods.effective.spectrum import PilotLocations, Spectrum, Uncertainty, at_another_tr
from ...model.design import Experiment, build_design
from ...options.effective import PlanOptions
from ...options.first_level import DataOptions, NoiseOptions, TimingOptions
from ...resources import Resources
from ..runs.gather import as_list

_VOXELS = 4000  # more than the noise model samples


def pilot_noise(
    options: PlanOptions, tr: float | None, noise: NoiseOptions
) -> tuple[Spectrum, float]:
    """The median voxel's noise, in percent, and its correlation at lag 1 at the planned `tr`."""
    bold = open_bold(str(options.pilot))
    states_its_tr = bold.time.has_unit and bold.time.step or inherited_sidecars(bold.paths[0])
    own_tr = read_clock(bold, TimingOptions(tr=None if states_its_tr else tr)).tr
    conditions = (
        read_timing([options.pilot_events], own_tr, TimingOptions()).conditions
        if options.pilot_events
        else []
    )
    design = build_design(Experiment.plain(conditions, own_tr, bold.volumes), "derivative")
    mask = read_mask(as_list(options.pilot_mask), bold)
    with TemporaryDirectory() as folder:
        series = read_series(
            bold, mask, design.kept, DataOptions(), Path(folder, "spill"), Resources()
        )
        sample = series.data[:, spread_evenly(series.data.shape[1], _VOXELS)]
    fit = fit_glm(sample, design, noise, np.arange(1))
    # Volumes of less weight tell the fit less, as if all were a little noisier.
    variance = np.median(fit.noise.variance) / fit.model.weighting.volumes.mean()
    rho = float(at_another_tr(np.median(fit.lag1), (tr or own_tr) / own_tr))
    starts = hertz(bold.volumes, own_tr)[fit.model.bands.edges[:-1]]
    uncertainty = Uncertainty(starts, fit.model.log_covariance, fit.noise.dof)
    tempered = noise.noise_model == "spectral"
    locations = PilotLocations(fit.noise.variance, fit.lag1, own_tr)
    return Spectrum(fit.mean_spectrum() * variance, own_tr, tempered, uncertainty, locations), rho

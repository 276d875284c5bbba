"""FirstLevelModel: nilearn's interface, over our fit.

An optimized design depends on the contrasts, so `fit` only reads the runs and learns from them, and
the GLM is fitted when a result is asked for. The *whole fit* is the one for the model's own
`contrasts`, which keeps all coefficients; residuals come from it. Any other contrast gets a fit of
its own. A run's *series* is its masked data, as volumes × locations.
"""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from typing import Any, Self

import numpy as np
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel as NilearnModel
from nilearn.maskers import NiftiMasker, SurfaceMasker
from nilearn.surface import SurfaceImage
from sklearn.exceptions import NotFittedError
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..errors import InputError, listing
from ..io.images.series import Series
from ..io.images.spaces import Grid
from ..model.contrasts import Contrast
from ..options.checks import first_level_options
from ..resources import cpu_share
from ..steps.first_level.estimate import FittedRun
from ..steps.runs.gather import RunInputs, as_list
from .analysis import LoadedRuns, TestedContrast
from .arguments import OUR_KEYWORDS, check_keywords, translate
from .contrasts import contrasts_of_runs, find_equivalent
from .images import InputKind, as_image, mesh_of
from .inputs import as_table, run_inputs, runs_in

_OUTPUTS = ("z_score", "stat", "p_value", "effect_size", "effect_variance")
_IMAGE_OPTIONS = ("atlas", "parcels", "learn_mask")
_TABLE_OPTIONS = ("shape", "hrf_table")
# Patterns of the flags whose arguments here have other names, in the order in which to replace.
_END_OF_FLAG = r"(?![\w-])"
_KEYWORDS_BY_FLAG = {
    f"--scaling none{_END_OF_FLAG}": "signal_scaling=False",
    f"--tr SECONDS{_END_OF_FLAG}": "t_r",
    f"--mask{_END_OF_FLAG}": "mask_img",
    "--censor with a file of their numbers": "sample_masks that leave them out",
    f"--tr{_END_OF_FLAG}": "t_r",
}
_ANY_FLAG = r"(?<!\S)--([a-z][a-z-]+)"
_WHOLE_FIT = "whole"  # the key of the fit for the model's own contrasts, with all coefficients


def _with_keywords(message: str) -> str:
    """A message that names the command's flags, with the model's arguments in their place."""
    for pattern, keyword in _KEYWORDS_BY_FLAG.items():
        message = re.sub(pattern, keyword, message)
    return re.sub(_ANY_FLAG, lambda match: match[1].replace("-", "_"), message)


@contextmanager
def _as_a_library() -> Iterator[None]:
    """Run the block with one BLAS thread, and with arguments in place of flags in its refusals.

    We thread over blocks of locations ourselves, so results ignore the number of threads.
    """
    try:
        with threadpool_limits(1):
            yield
    except InputError as error:
        error.args = (_with_keywords(str(error)),)
        raise


def _output_values(tested: TestedContrast, output_type: str) -> Array:
    """A contrast's values of one of nilearn's output types: locations, or locations × rows."""
    maps = tested.maps
    stats = {
        "z_score": "z",
        "p_value": "p",
        "stat": "F" if "F" in maps else "t",
        "effect_size": "effect",
        "effect_variance": "variance",
    }
    stat = stats[output_type]
    if stat in maps:
        return maps[stat]
    # An F contrast has no map of these, but an effect and a variance for each row.
    estimate = tested.estimate(slice(None))
    if stat == "effect":
        return estimate.effect
    return np.einsum("vii->vi", estimate.covariance)  # each location's diagonal


def _residuals(fitted: FittedRun, series: Series) -> Array:
    """The data less the design's fit, as locations × volumes."""
    return fitted.designs.unexplained(series.data, fitted.fit.coefficients).T


def _predicted(fitted: FittedRun, series: Series) -> Array:
    """The data less the residuals, as locations × volumes."""
    return np.asarray(series.data).T - _residuals(fitted, series)


def _r_square(fitted: FittedRun, _: Series) -> Array:
    """The share of variance that the design explains, as locations × 1."""
    return fitted.fit.r_squared[:, None]


class FirstLevelModel(NilearnModel):
    """nilearn's FirstLevelModel, with the fit of `dmopt fit`.

    It takes nilearn's arguments, and the command's options as further keywords. What is not given
    has the command's default. It keeps the masked data in memory, and writes no file.

    Parameters
    ----------
    t_r, slice_time_ref, smoothing_fwhm, mask_img, drift_model, drift_order, min_onset
        As in nilearn. The TR and the sampling time come by default from the image or its sidecar.
    hrf_model, fir_delays
        With "spm", any `method` applies. Any other is fitted as it is, on nilearn's design.
    high_pass
        In hertz, as in nilearn; by default 1/128.
    noise_model
        "spectral", "arma11", "ar1" or "ols".
    signal_scaling
        0 for percent of each location's mean, or False.
    n_jobs
        Threads; by default, or with -1, all that the job may use.
    memory, memory_level, verbose, minimize_memory, subject_label, random_state, reports
        Accepted as in nilearn. They change no result.
    target_affine, target_shape, standardize
        Refused.
    contrasts
        Those that the command would get as `--contrast`. The optimized design is then made for
        these together. Otherwise it is made for each contrast as it is asked for.
    **options
        Any other model option of `dmopt fit`, with underscores, such as `method="local"`.

    Attributes
    ----------
    design_matrices_
        Each run's design, to which a contrast's weights refer. The optimized design's added
        columns are not in it.
    residuals_, predicted_, r_square_
        A list with an image for each run.
    warnings_
        All that the fit has warned of.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> events = pd.DataFrame({"onset": range(10, 190, 20), "duration": 2, "trial_type": "tap"})
    >>> model = FirstLevelModel(t_r=2).fit(rng.normal(100, 1, (100, 30)), events)
    >>> model.compute_contrast("tap").shape
    (30,)
    """

    def __init__(
        self,
        t_r: float | None = None,
        slice_time_ref: float | None = None,
        hrf_model: Any = "spm",
        drift_model: str | None = "cosine",
        high_pass: float | None = None,
        drift_order: int = 1,
        fir_delays: Sequence[int] | None = None,
        min_onset: float = -24,
        mask_img: Any = None,
        target_affine: Any = None,
        target_shape: Any = None,
        smoothing_fwhm: Any = None,
        memory: Any = None,
        memory_level: int = 1,
        standardize: bool = False,
        signal_scaling: Any = 0,
        noise_model: str = "spectral",
        verbose: int = 0,
        n_jobs: int | None = None,
        minimize_memory: bool = True,
        subject_label: str | None = None,
        random_state: Any = None,
        reports: bool = True,
        *,
        contrasts: Any = None,
        **options: Any,
    ) -> None:
        check_keywords(options)
        super().__init__(
            t_r=t_r,
            slice_time_ref=slice_time_ref,
            hrf_model=hrf_model,
            drift_model=drift_model,
            high_pass=high_pass,
            drift_order=drift_order,
            fir_delays=fir_delays,
            min_onset=min_onset,
            mask_img=mask_img,
            target_affine=target_affine,
            target_shape=target_shape,
            smoothing_fwhm=smoothing_fwhm,
            memory=memory,
            memory_level=memory_level,
            standardize=standardize,
            signal_scaling=signal_scaling,
            noise_model=noise_model,
            verbose=verbose,
            n_jobs=n_jobs,
            minimize_memory=minimize_memory,
            subject_label=subject_label,
            random_state=random_state,
        )
        self.reports = reports
        self.contrasts = contrasts
        for name in OUR_KEYWORDS:
            setattr(self, name, options.get(name))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        # scikit-learn finds parameters in the signature, which has ours only as **options.
        options = {name: getattr(self, name) for name in OUR_KEYWORDS}
        return super().get_params(deep=deep) | options

    def __repr__(self, *_: Any) -> str:
        defaults = type(self)().get_params(deep=False)
        changed = []
        for name, value in self.get_params(deep=False).items():
            if repr(value) != repr(defaults[name]):
                changed.append(f"{name}={value!r:.40}")
        return f"FirstLevelModel({', '.join(changed)})"

    def __sklearn_is_fitted__(self) -> bool:
        return "_analysis" in vars(self)

    def fit(
        self,
        run_imgs: Any,
        events: Any = None,
        confounds: Any = None,
        sample_masks: Any = None,
        design_matrices: Any = None,
        bins: int = 100,
    ) -> Self:
        """Read the runs, and learn their noise and any responses.

        A run is a path, an image, a surface image, or an array or DataFrame of volumes × locations.
        Results come in the same form. The other arguments are nilearn's, with one entry a run.
        `bins` changes nothing, since no noise model is binned.
        """
        self.__dict__.pop("_analysis", None)  # a fit that fails leaves the model unfitted
        runs = runs_in(run_imgs)
        arguments = {
            "events": events,
            "confounds": confounds,
            "sample_masks": sample_masks,
            "design_matrices": design_matrices,
        }
        self.warnings_: list[str] = []
        if design_matrices is not None and (events is not None or confounds is not None):
            self._warn(["With design_matrices, the events and the confounds are not used."])
        with _as_a_library():
            inputs, options = self._inputs_and_options(runs, arguments)
            analysis = LoadedRuns.of(inputs, first_level_options(options), self._threads())
        self._analysis = analysis
        if "atlas" in options:  # results are then of regions, whatever the runs came in
            self._input_kind = InputKind(object)
        else:
            self._input_kind = InputKind.of(runs[0])
        self._fits: dict[str, list[FittedRun]] = {}
        self._masker: Any = None
        self.design_matrices_ = [
            pd.DataFrame(design.matrix, index=run.experiment.frame_times, columns=design.names)
            for run, design in zip(analysis.runs, analysis.designs, strict=True)
        ]
        self.fir_delays_ = self.fir_delays or [0]
        self._describe_for_reports()
        self._warn(analysis.notes())
        return self

    def _inputs_and_options(
        self, runs: Sequence[Any], arguments: Mapping[str, Any]
    ) -> tuple[RunInputs, dict[str, Any]]:
        """What `dmopt fit` would be given for the model's parameters and the arguments of `fit`."""
        parameters = self.get_params(deep=False)
        inputs, options = run_inputs(runs, arguments, parameters, translate(parameters))
        for name in options.keys() & _IMAGE_OPTIONS:
            options[name] = as_image(options[name], name, is_a_map=True)
        for name in options.keys() & _TABLE_OPTIONS:
            options[name] = as_table(options[name], name)
        if isinstance(runs[0], SurfaceImage) and self.smoothing_fwhm:
            options.setdefault("surface", [mesh_of(runs[0])])
        return replace(inputs, contrasts=as_list(self.contrasts)), options

    def _threads(self) -> int:
        """The number of threads that `n_jobs` asks for."""
        if self.n_jobs and self.n_jobs > 0:
            return self.n_jobs
        return cpu_share()

    def _describe_for_reports(self) -> None:
        """Note what nilearn's `generate_report` and `save_glm_to_bids` expect of its own fit."""
        runs = self._analysis.runs
        conditions = {condition.name for run in runs for condition in run.experiment.conditions}
        self._report_content["reports_at_fit_time"] = self.reports
        self._reporting_data = {
            "trial_types": sorted(conditions),
            "noise_model": self.noise_model,
            "hrf_model": self.hrf_model,
            "drift_model": self.drift_model,
            "run_imgs": {index: {} for index in range(len(runs))},
        }

    def _warn(self, notes: Iterable[str]) -> None:
        """Give each note as a Python warning, once, and keep it in `warnings_`."""
        for note in map(_with_keywords, notes):
            if note not in self.warnings_:
                self.warnings_.append(note)
                warnings.warn(note, UserWarning, stacklevel=3)

    @property
    def _loaded_runs(self) -> LoadedRuns:
        """The analysis that `fit` made; before that, an error."""
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This FirstLevelModel is not fitted yet. Call fit first.")
        return self._analysis

    def _fit_for(
        self, contrasts_by_run: Sequence[Sequence[Contrast]], *, is_whole: bool
    ) -> list[FittedRun]:
        """Each run's fit for its contrasts, which is made unless it was kept.

        The whole fit, for the model's own contrasts, is kept, and so is the latest other one.
        """
        key = _WHOLE_FIT if is_whole else repr(contrasts_by_run)
        if key not in self._fits:
            is_the_first = not self._fits
            # The last other fit goes before the next is made, to spare memory.
            self._fits = {name: fits for name, fits in self._fits.items() if name == _WHOLE_FIT}
            self._fits[key] = self._loaded_runs.fit(contrasts_by_run, keep_coefficients=is_whole)
            if is_the_first:
                self._warn(self._loaded_runs.notes_of(self._fits[key]))
        return self._fits[key]

    def _whole_fit(self) -> list[FittedRun]:
        """Each run's fit for the model's own contrasts, with all its coefficients."""
        contrasts_by_run = [run.contrasts for run in self._loaded_runs.runs]
        return self._fit_for(contrasts_by_run, is_whole=True)

    def _test_contrast(self, definition: Any, stat_type: str | None) -> TestedContrast:
        """Test a contrast: by the whole fit if it is one of the model's, else by a fit for it."""
        analysis = self._loaded_runs
        known = analysis.runs[0].contrasts
        for contrast in known:
            is_named = isinstance(definition, str) and definition == contrast.name
            if is_named and stat_type in (None, contrast.kind):
                return analysis.test(contrast, self._whole_fit())
        run_contrasts = contrasts_of_runs(definition, stat_type, analysis.designs)
        first = next(contrast for contrast in run_contrasts if contrast)
        if all(contrast == first for contrast in run_contrasts):
            equivalent = find_equivalent(first, known)
            if equivalent:
                return analysis.test(equivalent, self._whole_fit())
        contrasts_by_run = [as_list(contrast) for contrast in run_contrasts]
        return analysis.test(first, self._fit_for(contrasts_by_run, is_whole=False))

    def compute_contrast(
        self, contrast_def: Any, stat_type: str | None = None, output_type: str = "z_score"
    ) -> Any:
        """A map of a t or F contrast, over all runs; or with "all", a dictionary of them.

        `contrast_def` is an expression such as "a - b", weights for `design_matrices_`, or a list
        with one for each run. `output_type` is "z_score", "stat", "p_value", "effect_size" or
        "effect_variance". An F contrast has an effect and a variance for each of its rows.
        """
        if output_type not in (*_OUTPUTS, "all"):
            raise InputError(f"output_type must be one of {listing((*_OUTPUTS, 'all'))}.")
        names = [name for name in _OUTPUTS if output_type in (name, "all")]
        maps = {}
        with _as_a_library():
            tested = self._test_contrast(contrast_def, stat_type)
            masked_space = self._loaded_runs.masked_space
            for name in names:
                values = _output_values(tested, name)
                outside_mask = 1.0 if name == "p_value" else 0.0  # a p of 0 would look significant
                maps[name] = self._input_kind.wrap(values, masked_space, outside_mask)
        if output_type == "all":
            return maps
        return maps[output_type]

    def _image_of_each_run(self, values_of: Callable[[FittedRun, Series], Array]) -> list[Any]:
        """For each run, an image of the values that a function takes from its fit and its data."""
        series_by_run = self._loaded_runs.series_by_run
        images = []
        with _as_a_library():
            for fitted, series in zip(self._whole_fit(), series_by_run, strict=True):
                images.append(self._input_kind.wrap(values_of(fitted, series), series.masked_space))
        return images

    @property
    def residuals_(self) -> list[Any]:
        """The scaled data less the design's fit. They are not whitened, and 0 where censored."""
        return self._image_of_each_run(_residuals)

    @property
    def predicted_(self) -> list[Any]:
        """The scaled data less `residuals_`."""
        return self._image_of_each_run(_predicted)

    @property
    def r_square_(self) -> list[Any]:
        """The share of each location's variance that the whole design explains."""
        return self._image_of_each_run(_r_square)

    # nilearn has these names too.
    residuals = residuals_
    predicted = predicted_
    r_square = r_square_

    @property
    def mask_img_(self) -> Any:
        """The locations that were analysed in every run."""
        masked_space = self._loaded_runs.masked_space
        ones = np.ones(len(masked_space.locations))
        mask = self._input_kind.wrap(ones, masked_space)
        if isinstance(mask, np.ndarray | pd.Series):  # which have NaN outside
            return mask > 0
        return mask

    @property
    def masker_(self) -> Any:
        """A masker of nilearn's, for the locations that were analysed."""
        if isinstance(self._loaded_runs.masked_space.space, Grid):
            masker_class = NiftiMasker
        elif self._input_kind.kind is SurfaceImage:
            masker_class = SurfaceMasker
        else:
            raise AttributeError("Only a model of volumes or of surface images has a masker_.")
        if self._masker is None:
            self._masker = masker_class(self.mask_img_).fit()
        return self._masker

    @wraps(NilearnModel.generate_report, assigned=())  # save_glm_to_bids reads the signature
    def generate_report(self, contrasts: Any = None, *arguments: Any, **keywords: Any) -> Any:
        """nilearn's report, with all its arguments, of our maps."""
        if self.__sklearn_is_fitted__() and not hasattr(self, "masker_"):
            raise InputError(
                "nilearn's report needs volumes or surface images. For other data, `dmopt fit` "
                "writes one."
            )
        return super().generate_report(contrasts, *arguments, **keywords)

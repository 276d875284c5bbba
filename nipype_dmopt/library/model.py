"""FirstLevelModel: nilearn's interface, over our fit."""

import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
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
from ..io.images.spaces import Grid
from ..model.contrasts import Contrast
from ..options.checks import first_level_options
from ..resources import cpu_share
from ..steps.first_level.estimate import FittedRun
from ..steps.runs.gather import as_list
from .analysis import LoadedRuns, TestedContrast
from .arguments import OUR_KEYWORDS, check_keywords, translate
from .contrasts import among, contrasts_of_runs
from .images import InputKind, as_image, mesh_of
from .inputs import as_table, run_inputs, runs_in

_OUTPUTS = ("z_score", "stat", "p_value", "effect_size", "effect_variance")
_LABEL_IMAGES = ("atlas", "parcels", "learn_mask")
_TABLES = ("shape", "hrf_table")
_FLAGS = {"--scaling none": "signal_scaling=False", "--tr SECONDS": "t_r", "--mask": "mask_img"}
_FLAGS |= {"--censor ": "sample_masks ", "--tr": "t_r"}


def _with_keywords(message: str) -> str:
    """A message that names the command's flags, with the model's arguments in their place."""
    for flag, keyword in _FLAGS.items():
        message = re.sub(rf"{flag}(?![\w-])" if flag[-1] != " " else flag, keyword, message)
    return re.sub(r"(?<!\S)--([a-z][a-z-]+)", lambda flag: flag[1].replace("-", "_"), message)


@contextmanager
def _as_a_library() -> Iterator[None]:
    """We thread over blocks of locations ourselves, so results ignore the number of threads."""
    try:
        with threadpool_limits(1):
            yield
    except InputError as error:
        error.args = (_with_keywords(str(error)),)
        raise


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
        self.reports, self.contrasts = reports, contrasts
        for name in OUR_KEYWORDS:
            setattr(self, name, options.get(name))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return super().get_params(deep) | {name: getattr(self, name) for name in OUR_KEYWORDS}

    def __repr__(self, *_: Any) -> str:
        usual = type(self)().get_params(deep=False)
        given = self.get_params(deep=False).items()
        changed = [f"{k}={v!r:.40}" for k, v in given if repr(v) != repr(usual[k])]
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
        self.__dict__.pop("_analysis", None)
        given, runs = self.get_params(deep=False), runs_in(run_imgs)
        tables = {"events": events, "confounds": confounds, "sample_masks": sample_masks}
        self.warnings_: list[str] = []
        if design_matrices is not None and (events is not None or confounds is not None):
            self._warn(["With design_matrices, the events and the confounds are not used."])
        with _as_a_library():
            tables["design_matrices"] = design_matrices
            inputs, options = run_inputs(runs, tables, given, translate(given))
            for name in options.keys() & _LABEL_IMAGES:
                options[name] = as_image(options[name], name, is_a_map=True)
            for name in options.keys() & _TABLES:
                options[name] = as_table(options[name], name)
            if isinstance(runs[0], SurfaceImage) and self.smoothing_fwhm:
                options.setdefault("surface", [mesh_of(runs[0])])
            inputs = replace(inputs, contrasts=as_list(self.contrasts))
            threads = self.n_jobs if self.n_jobs and self.n_jobs > 0 else cpu_share()
            analysis = LoadedRuns.of(inputs, first_level_options(options), threads)
        self._analysis = analysis
        self._form = InputKind.of(runs[0]) if "atlas" not in options else InputKind(object)
        self._fits: dict[str, list[FittedRun]] = {}
        self._masker: Any = None
        self.design_matrices_ = [
            pd.DataFrame(
                plan.made.design.matrix, run.experiment.frame_times, plan.made.design.names
            )
            for run, plan in zip(analysis.runs, analysis.plans, strict=True)
        ]
        self.fir_delays_ = self.fir_delays or [0]
        self._describe_for_reports()
        self._warn(analysis.notes())
        return self

    def _describe_for_reports(self) -> None:
        """What nilearn's `generate_report` and `save_glm_to_bids` expect its fit to have noted."""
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
        for note in map(_with_keywords, notes):
            if note not in self.warnings_:
                self.warnings_.append(note)
                warnings.warn(note, UserWarning, stacklevel=3)

    @property
    def _fitted(self) -> LoadedRuns:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This FirstLevelModel is not fitted yet. Call fit first.")
        return self._analysis

    def _fit_for(self, contrasts: Sequence[Sequence[Contrast]], *, whole: bool) -> list[FittedRun]:
        """The fit for the model's own contrasts is kept, and so is the latest other one."""
        key = "whole" if whole else repr(contrasts)
        if key not in self._fits:
            is_the_first = not self._fits
            self._fits = {name: fits for name, fits in self._fits.items() if name == "whole"}
            self._fits[key] = self._fitted.fit(contrasts, keep_coefficients=whole)
            if is_the_first:
                self._warn(self._fitted.notes_of(self._fits[key]))
        return self._fits[key]

    def _whole_fit(self) -> list[FittedRun]:
        return self._fit_for([run.contrasts for run in self._fitted.runs], whole=True)

    def _test(self, definition: Any, stat_type: str | None) -> TestedContrast:
        analysis = self._fitted
        known = analysis.runs[0].contrasts
        for contrast in known:
            is_named = isinstance(definition, str) and definition == contrast.name
            if is_named and stat_type in (None, contrast.kind):
                return analysis.test(contrast, self._whole_fit())
        designs = [plan.made.design for plan in analysis.plans]
        of_runs = contrasts_of_runs(definition, stat_type, designs)
        first = next(filter(None, of_runs))
        if all(contrast == first for contrast in of_runs) and (same := among(first, known)):
            return analysis.test(same, self._whole_fit())
        wanted = [[contrast] if contrast else [] for contrast in of_runs]
        return analysis.test(first, self._fit_for(wanted, whole=False))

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
        with _as_a_library():
            tested = self._test(contrast_def, stat_type)
            wanted = _OUTPUTS if output_type == "all" else [output_type]
            masked_space, form = self._fitted.masked_space, self._form
            maps = {
                name: form.holding(_values(tested, name), masked_space, float(name == "p_value"))
                for name in wanted
            }
        return maps if output_type == "all" else maps[output_type]

    def _of_runs(self, what: str) -> list[Any]:
        analysis, images = self._fitted, []
        with _as_a_library():
            for fitted, series in zip(self._whole_fit(), analysis.series, strict=True):
                if what == "r_square":
                    values = fitted.fit.r_squared[:, None]
                else:
                    values = fitted.designs.unexplained(series.data, fitted.fit.coefficients).T
                if what == "predicted":
                    values = np.asarray(series.data).T - values
                images.append(self._form.holding(values, series.masked_space))
        return images

    @property
    def residuals_(self) -> list[Any]:
        """The scaled data less the design's fit. They are not whitened, and 0 where censored."""
        return self._of_runs("residuals")

    @property
    def predicted_(self) -> list[Any]:
        return self._of_runs("predicted")

    @property
    def r_square_(self) -> list[Any]:
        return self._of_runs("r_square")

    residuals, predicted, r_square = residuals_, predicted_, r_square_

    @property
    def mask_img_(self) -> Any:
        masked_space = self._fitted.masked_space
        mask = self._form.holding(np.ones(len(masked_space.locations)), masked_space)
        return mask > 0 if isinstance(mask, np.ndarray | pd.Series) else mask

    @property
    def masker_(self) -> Any:
        """A masker of nilearn's, for the locations that were analysed."""
        is_volume = isinstance(self._fitted.masked_space.space, Grid)
        if not is_volume and self._form.kind is not SurfaceImage:
            raise AttributeError("Only a model of volumes or of surface images has a masker_.")
        if self._masker is None:
            self._masker = (NiftiMasker if is_volume else SurfaceMasker)(self.mask_img_).fit()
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


def _values(tested: TestedContrast, output: str) -> Array:
    maps = tested.maps
    names = {"z_score": "z", "p_value": "p", "stat": "F" if "F" in maps else "t"}
    names |= {"effect_size": "effect", "effect_variance": "variance"}
    if names[output] in maps:
        return maps[names[output]]
    estimate = tested.estimate(slice(None))
    if output == "effect_size":
        return estimate.effect
    return np.einsum("vii->vi", estimate.covariance)

"""A methods paragraph with citations, made from the settings that were really used.

`Settings` has the options, and for each run the `RunFacts`: what the options came to there. A run's
`inference` says from which data its *shape*, a learned HRF, came. A sentence that cites a work as
`_CITATION` expects gets its entry in `REFERENCES` appended.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from .._version import __version__
from ..errors import counted
from ..glm.volume_weights import FEWEST_LOCATIONS
from ..io.stored.provenance import RunFacts, Settings
from ..io.stored.responses import Cohort
from ..options.adaptive import AdaptiveOptions
from ..options.effective import ThresholdOptions
from ..options.first_level import (
    BasisOptions,
    CombineOptions,
    DataOptions,
    FamilyOptions,
    NoiseOptions,
    TimingOptions,
)
from ..options.group import CorrectionOptions
from ..options.lowrank import LowRankOptions
from ..options.trials import TrialOptions

# By the first author, and the year too where an author has two entries.
REFERENCES = {
    "Bai": "Bai, Shen, Huang and Truong (2010). Adaptive statistical parametric mapping for fMRI.",
    "Benjamini": "Benjamini and Hochberg (1995). Controlling the false discovery rate: a practical "
    "and powerful approach to multiple testing.",
    "Bullmore": "Bullmore, Suckling, Overmeyer, Rabe-Hesketh, Taylor and Brammer (1999). Global, "
    "voxel, and cluster tests, by theory and permutation, for a difference between two groups of "
    "structural MR images of the brain.",
    "Chen": "Chen, Taylor, Reynolds, Leibenluft, Pine, Brotman, Pagliaccio and Haller (2023). BOLD "
    "response is more than just magnitude: improving detection sensitivity through capturing "
    "hemodynamic profiles. doi:10.1016/j.neuroimage.2023.120224",
    "Diedrichsen": "Diedrichsen and Shadmehr (2005). Detecting and adjusting for artifacts in fMRI "
    "time series data.",
    "Johansen": "Johansen (1980). The Welch-James approximation to the distribution of the "
    "residual sum of squares in a weighted linear regression. doi:10.1093/biomet/67.1.85",
    "Kay": "Kay, Rokem, Winawer, Dougherty and Wandell (2013). GLMdenoise: a fast, automated "
    "technique for denoising task-based fMRI data.",
    "Kleibergen": "Kleibergen and Paap (2006). Generalized reduced rank tests using the singular "
    "value decomposition.",
    "Mumford": "Mumford et al. (2024). The response time paradox in functional magnetic resonance "
    "imaging analyses.",
    "Nichols": "Nichols and Holmes (2002). Nonparametric permutation tests for functional "
    "neuroimaging: a primer with examples.",
    "Pendse": "Pendse, Baumgartner, Schwarz, Coimbra, Borsook and Becerra (2010). A statistical "
    "framework for optimal design matrix generation with application to fMRI.",
    "Smith 2007": "Smith, Jenkinson, Beckmann, Miller and Woolrich (2007). Meaningful design and "
    "contrast estimability in FMRI.",
    "Smith 2009": "Smith and Nichols (2009). Threshold-free cluster enhancement: addressing "
    "problems of smoothing, threshold dependence and localisation in cluster inference.",
    "Tai": "Tai and Speed (2006). A multivariate empirical Bayes statistic for replicated "
    "microarray time course data.",
    "Westfall": "Westfall and Young (1993). Resampling-based multiple testing.",
    "Winkler": "Winkler, Ridgway, Webster, Smith and Nichols (2014). Permutation inference for the "
    "general linear model.",
    "Zhang": "Zhang, Pham, Sun, Yan, Li, Sun, Gonzalez and Coan (2018). A low-rank multivariate "
    "general linear model for multi-subject fMRI data and a non-convex optimization algorithm for "
    "brain response comparison. doi:10.1016/j.neuroimage.2017.12.032",
}
# The first author and the year of "Bai et al. 2010)" or "Tai and Speed 2006;".
_CITATION = re.compile(r"(\w+)(?: et al\.| and \w+)? (\d{4})[);,]")
_MOST_CONFOUNDS_NAMED = 8  # more are only counted
_WEIGHTING_SENTENCES = {
    "spectral": "Frequencies were weighted by the voxels' pooled noise spectrum, tempered so that "
    "an imperfect response model or a temporal filter could not dominate the fit.",
    "arma11": "Data were prewhitened by the voxels' pooled ARMA(1,1) model.",
    "ar1": "Data were prewhitened by the voxels' pooled AR(1) model.",
    "ols": "The model was fitted by least squares, with no allowance for serial correlation.",
}
_VOXEL_NOISE_MODELS = {
    "spectral": "spectrum, estimated by empirical Bayes",
    "arma11": "ARMA(1,1) model",
    "ar1": "AR(1) model",
}
_RUN_COMBINATIONS = {
    "equal": "averaged with equal weights (fixed effects)",
    "precision": "combined by precision-weighted fixed effects",
}
_OTHER_TRIALS = {
    "by-timing": " for each class of duration and phase of a trial",
    "pooled": "",
    "by-condition": " a condition",
}
_SHAPE_SOURCES: dict[str | None, str] = {
    "held-out": "learned from the data (Bai et al. 2010); each run, or each quarter of a lone run, "
    "was tested with a shape learned from the others",
    "other subjects": "learned from the study's other subjects (after Bai et al. 2010)",
    "same-data": "learned from the same data (Bai et al. 2010), so the statistics are optimistic",
}
_BASES = {
    "canonical": "the canonical double-gamma HRF",
    "derivative": "the canonical double-gamma HRF and its time derivative",
    "dispersion": "the canonical double-gamma HRF and its time and dispersion derivatives",
    "fir": "a finite impulse response basis",
}


def _range_text(values: Iterable[float | None]) -> str:
    """Write a number, or the range of one that differs between runs.

    >>> _range_text([2.0, 2.0]), _range_text([3, None, 1])
    ('2', '1 to 3')
    """
    known = sorted(value for value in values if value is not None)
    least = known[0]
    greatest = known[-1]
    if least == greatest:
        return f"{least:.4g}"
    return f"{least:.4g} to {greatest:.4g}"


def _joined_by_and(items: Sequence[str]) -> str:
    """Join words as "a, b and c"."""
    all_but_last = ", ".join(items[:-1])
    parts = filter(None, [all_but_last, items[-1]])
    return " and ".join(parts)


def with_references(sentences: list[str], opening: str = "The analysis used") -> list[str]:
    """Return the sentences as one paragraph, followed by the reference of each work that it cites.

    The paragraph starts with `opening` and the package's version. Empty sentences are left out.
    """
    first_sentence = f"{opening} nipype_dmopt {__version__}."
    paragraph = " ".join([first_sentence, *filter(None, sentences)])
    cited = set()
    for author, year in _CITATION.findall(paragraph):
        cited |= {author, f"{author} {year}"}
    references = [reference for key, reference in REFERENCES.items() if key in cited]
    return [paragraph, *references]


def trial_unit(settings: Settings) -> str:
    """Name the unit of the response to one trial."""
    if settings.options[DataOptions].scaling == "percent":
        return "% of one trial"
    return "data units"


def subjects_phrase(cohort: Cohort) -> str:
    """Count the subjects and those of any groups, as in "12 subjects (5 control, 7 patient)"."""
    phrase = counted(len(cohort.subjects), "subject")
    group_sizes = [f"{size} {group}" for group, size in Counter(cohort.groups).items()]
    if group_sizes:
        phrase += f" ({', '.join(group_sizes)})"
    return phrase


def _smoothing_sentence(options: DataOptions) -> str:
    widths = " × ".join(f"{width:g}" for width in np.ravel(options.smoothing_fwhm))
    smoothed = "smoothed along the surface" if options.surface else "smoothed"
    return f"Data were {smoothed} with a Gaussian kernel of {widths} mm FWHM."


def _confounds_sentence(runs: Sequence[RunFacts]) -> str:
    counts = [len(run.confounds) for run in runs]
    names: list[str] = []
    for run in runs:
        names += run.confounds
    names = list(dict.fromkeys(names))
    confounds = "confounds" if max(counts) > 1 else "confound"
    if len(names) <= _MOST_CONFOUNDS_NAMED:
        confounds += f" ({', '.join(names)})"
    return f"Each run's design held {_range_text(counts)} {confounds}."


def _censoring_sentence(runs: Sequence[RunFacts]) -> str:
    counts = [len(run.censored_volumes) for run in runs]
    volumes_were = "volumes were" if max(counts) > 1 else "volume was"
    return f"In each run, {_range_text(counts)} {volumes_were} censored."


def data_sentences(settings: Settings) -> list[str]:
    """Describe the runs' timing, how their data were prepared, and the nuisance regressors."""
    runs = settings.runs
    options = settings.options[DataOptions]
    tr = _range_text(run.tr for run in runs)
    start = _range_text(run.start_time for run in runs)
    sentences = [f"The TR was {tr} s, and the first volume was taken as sampled at {start} s."]
    if options.atlas:
        sentences.append("Data were averaged within the regions of an atlas.")
    if options.smoothing_fwhm:
        sentences.append(_smoothing_sentence(options))
    if options.scaling == "percent":
        sentences.append("Each voxel was scaled to percent of its mean.")
    if any(run.high_pass for run in runs):
        cutoff = _range_text(run.high_pass for run in runs)
        sentences.append(f"Drift was modelled by cosines with a cut-off of {cutoff} s.")
    if any(run.confounds for run in runs):
        sentences.append(_confounds_sentence(runs))
    if any(run.censored_volumes for run in runs):
        sentences.append(_censoring_sentence(runs))
    n_components = len(runs[0].noise_columns or ())
    if n_components:
        sentences.append(
            f"The leading principal components of the voxels that responded least ({n_components} "
            "a run) were added as noise regressors (after Kay et al. 2013)."
        )
    return sentences


def _response_model_text(settings: Settings) -> str:
    """Describe the response that the regressors assume, and where it came from."""
    basis = settings.options[BasisOptions]
    first_run = settings.runs[0]
    if basis.infusion:
        start, rise = basis.infusion
        return (
            f"The infusion was modelled as a ramp from {start:g} s "
            f"with a rise of {rise:g} s, beside a drift of order {basis.drift_order}."
        )
    if first_run.method == "given":
        return "The regressors were supplied ready-made."
    if not first_run.learned_shape_used:
        text = f"Events were convolved with {_BASES[basis.hrf]}."
        if first_run.inference:
            text += " A shape was learned (Bai et al. 2010), but not adopted."
        return text
    source = _SHAPE_SOURCES.get(first_run.inference, "obtained from other data")
    if first_run.method != "local":
        return f"The response's shape was {source}."
    text = f"Each location had its own response, a mixture of plausible ones that was {source}."
    if settings.options[AdaptiveOptions].shape:
        text += " One delay, estimated for the subject, moved all of their responses."
    return text


def _family_phrase(settings: Settings) -> str:
    """Name the responses that a design was optimised over."""
    delays = settings.options[BasisOptions].infusion_delays
    if delays:
        return f"delays of {delays[0]:g} to {delays[1]:g} s"
    family = settings.options[FamilyOptions]
    if family.hrf_table:
        return "a user-supplied family of responses"
    if family.hrf_family == "half-cosine":
        return "a family of half-cosine responses"
    return f"a family of responses whose time to peak varied with an SD of {family.hrf_spread:g} s"


def threshold_sentence(options: ThresholdOptions) -> str:
    """Say what threshold and what power the required effects are for."""
    if options.alpha:
        threshold = f"one-sided p = {options.alpha:g}"
        if options.bonferroni:
            threshold += f", corrected for {options.bonferroni} tests"
        if options.resels:
            threshold += f", corrected for {options.resels:g} resels"
    else:
        threshold = f"z = {options.critical_z:g}"
    if options.power:
        threshold += f" with a power of {options.power:g}"
    return f"Required effects (Smith et al. 2007) are those that reach {threshold}."


def _optimisation_sentences(settings: Settings) -> list[str]:
    """Describe the optimized design, if any run had one."""
    runs = [run for run in settings.runs if run.snr]
    if not runs:
        return []
    n_unchanged = sum(run.corrected is False for run in runs)
    snr = _range_text(run.snr for run in runs)
    aim = f"amplitude over {_family_phrase(settings)}, at an SNR of {snr}"
    if n_unchanged == len(runs):
        return [
            f"A design optimised to measure {aim} (Pendse et al. 2010), changed nothing in these "
            "runs, so the effects are those of the ordinary design."
        ]
    sentences = [
        f"The design was optimised so that each contrast measured {aim} (Pendse et al. 2010)."
    ]
    if n_unchanged:
        sentences.append(f"In {n_unchanged} of {len(runs)} runs it left the effects as they were.")
    return sentences


def _weighting_sentences(settings: Settings, n_locations: int) -> list[str]:
    """Describe how volumes and frequencies were weighted."""
    noise = settings.options[NoiseOptions]
    sentences = []
    if noise.volume_weights == "auto" and n_locations >= FEWEST_LOCATIONS:
        sentences.append(
            "Volumes were weighted by the inverse of their residual variance over all voxels "
            "(after Diedrichsen and Shadmehr 2005)."
        )
    sentences.append(_WEIGHTING_SENTENCES[noise.noise_model])
    return sentences


def _noise_sentences(settings: Settings, n_locations: int) -> list[str]:
    """Describe the weighting, and the noise model behind the standard errors."""
    sentences = _weighting_sentences(settings, n_locations)
    model = _VOXEL_NOISE_MODELS.get(settings.options[NoiseOptions].noise_model)
    if model:
        sentences.append(
            f"Each voxel's standard errors were sandwich estimates under its own {model}."
        )
    return sentences


def _response_time_sentences(settings: Settings) -> list[str]:
    """Describe the regressor for response times, if there was one."""
    if not settings.options[TimingOptions].response_time:
        return []
    return [
        "One more regressor held all answered trials, with their response times as durations "
        "(Mumford et al. 2024)."
    ]


def cohort_sentences(cohort: Cohort) -> list[str]:
    """Describe a study's subjects, with any groups, repeated measure and covariates."""
    subjects = f"{len(cohort.subjects)} subjects"
    sizes = [f"{size} in the group {group}" for group, size in Counter(cohort.groups).items()]
    if sizes:
        subjects += f": {_joined_by_and(sizes)}"
    sentences = [f"There were {subjects}."]
    if cohort.within:
        sentences.append(f"Each was measured at {_joined_by_and(cohort.within)}.")
    if cohort.covariates:
        # A covariate of text has a column for each level, named "covariate: level".
        names = [column.partition(": ")[0] for column in cohort.covariates]
        covariates = _joined_by_and(list(dict.fromkeys(names)))
        sentences.append(f"The tests across subjects adjusted for {covariates}, centred over all.")
    return sentences


def preparation_sentences(settings: Settings, n_locations: int) -> list[str]:
    """Describe the runs of a method that weights them as a fit does, but has a model of its own."""
    return [
        *data_sentences(settings),
        *_response_time_sentences(settings),
        *_weighting_sentences(settings, n_locations),
    ]


def correction_sentence(options: CorrectionOptions | LowRankOptions, n_flips: int | None) -> str:
    """Describe the correction for multiple tests.

    `n_flips` is the number that were made, which is lower than asked for with few subjects.
    """
    if isinstance(options, CorrectionOptions) and options.correction == "fdr":
        return (
            f"Each map was thresholded at a false discovery rate of {options.fdr:g} (Benjamini and "
            "Hochberg 1995)."
        )
    statistics = {
        "max": "the maximum statistic (Nichols and Holmes 2002)",
        "cluster": "cluster mass (Bullmore et al. 1999), with clusters formed at an uncorrected "
        f"p of {options.cluster_threshold:g}",
        "tfce": "threshold-free cluster enhancement (Smith and Nichols 2009)",
    }
    return (
        f"The family-wise error rate of each map was held at {options.fwe_alpha:g} by "
        f"{statistics[options.correction]}, over {n_flips:,} sign flips of whole subjects' "
        "residuals (Winkler et al. 2014)."
    )


def first_level_sentences(
    settings: Settings, run_counts: Sequence[int], n_locations: int
) -> list[str]:
    """Describe a first-level fit, of one subject or of several.

    `run_counts` has the number of runs in each of the results that are described.
    """
    sentences = [
        *data_sentences(settings),
        _response_model_text(settings),
        *_response_time_sentences(settings),
        *_optimisation_sentences(settings),
        *_noise_sentences(settings, n_locations),
    ]
    if max(run_counts) > 1:
        if len(run_counts) == 1:
            runs = f"The {run_counts[0]} runs"
        else:
            runs = f"Each subject's {_range_text(run_counts)} runs"
        combination = _RUN_COMBINATIONS[settings.options[CombineOptions].run_weights]
        sentences.append(f"{runs} were {combination}.")
    return sentences


def trial_sentences(settings: Settings, n_locations: int) -> list[str]:
    """Describe the estimation of single trials."""
    options = settings.options[TrialOptions]
    if options.estimator == "lss":
        others = "one regressor" + _OTHER_TRIALS[options.other_trials]
        estimator = (
            f"Each trial was estimated in a model of its own, with the others in {others} (least "
            "squares separate)."
        )
    else:
        estimator = "All of a run's trials were estimated in one model (least squares all)."
    return [
        *data_sentences(settings),
        _response_model_text(settings),
        estimator,
        *_noise_sentences(settings, n_locations),
    ]

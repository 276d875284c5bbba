"""A methods paragraph with citations, made from the settings that were really used."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from .._version import __version__
from ..glm.volume_weights import FEWEST_LOCATIONS
from ..io.stored.provenance import Settings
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
_WEIGHTING = {
    "spectral": "Frequencies were weighted by the voxels' pooled noise spectrum, tempered so that "
    "an imperfect response model or a temporal filter could not dominate the fit.",
    "arma11": "Data were prewhitened by the voxels' pooled ARMA(1,1) model.",
    "ar1": "Data were prewhitened by the voxels' pooled AR(1) model.",
    "ols": "The model was fitted by least squares, with no allowance for serial correlation.",
}
_OWN_NOISE = {
    "spectral": "spectrum, estimated by empirical Bayes",
    "arma11": "ARMA(1,1) model",
    "ar1": "AR(1) model",
}
_COMBINED = {
    "equal": "averaged with equal weights (fixed effects)",
    "precision": "combined by precision-weighted fixed effects",
}
_OTHER_TRIALS = {
    "by-timing": " for each class of duration and phase of a trial",
    "pooled": "",
    "by-condition": " a condition",
}
_SOURCES: dict[str | None, str] = {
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


def _span(values: Iterable[float | None]) -> str:
    """A number, or the range of one that differs between runs."""
    known = sorted(value for value in values if value is not None)
    return f"{known[0]:.4g}" if known[0] == known[-1] else f"{known[0]:.4g} to {known[-1]:.4g}"


def with_references(sentences: list[str], opening: str = "The analysis used") -> list[str]:
    text = " ".join([f"{opening} nipype_dmopt {__version__}.", *filter(None, sentences)])
    cited = set()
    for author, year in re.findall(r"(\w+)(?: et al\.| and \w+)? (\d{4})[);,]", text):
        cited |= {author, f"{author} {year}"}
    return [text, *(entry for key, entry in REFERENCES.items() if key in cited)]


def data_sentences(settings: Settings) -> list[str]:
    runs, data = settings.runs, settings.options[DataOptions]
    tr, start = _span(run.tr for run in runs), _span(run.start_time for run in runs)
    confounds, cutoffs = [len(run.confounds) for run in runs], [run.high_pass for run in runs]
    censored = [len(run.censored_volumes) for run in runs]
    names = list(dict.fromkeys(name for run in runs for name in run.confounds))
    components = len(runs[0].noise_columns or ())
    listed, fwhm = f" ({', '.join(names)})" * (len(names) <= 8), data.smoothing_fwhm
    return [
        f"The TR was {tr} s, and the first volume was taken as sampled at {start} s.",
        "Data were averaged within the regions of an atlas." * bool(data.atlas),
        f"Data were smoothed{' along the surface' * bool(data.surface)} with a Gaussian "
        f"kernel of {' × '.join(f'{each:g}' for each in np.ravel(fwhm))} mm FWHM." * bool(fwhm),
        "Each voxel was scaled to percent of its mean." * (data.scaling == "percent"),
        f"Drift was modelled by cosines with a cut-off of {_span(cutoffs)} s." * any(cutoffs),
        f"Each run's design held {_span(confounds)} confound{'s' * (max(confounds) > 1)}{listed}."
        * any(confounds),
        f"In each run, {_span(censored)} "
        f"volume{'s were' if max(censored) > 1 else ' was'} censored." * any(censored),
        f"The leading principal components of the voxels that responded least ({components} a "
        "run) were added as noise regressors (after Kay et al. 2013)." * bool(components),
    ]


def _response(settings: Settings) -> str:
    basis, first = settings.options[BasisOptions], settings.runs[0]
    if basis.infusion:
        return (
            f"The infusion was modelled as a ramp from {basis.infusion[0]:g} s "
            f"with a rise of {basis.infusion[1]:g} s, beside a drift of order {basis.drift_order}."
        )
    if first.method == "given":
        return "The regressors were supplied ready-made."
    if not first.learned_shape_used:
        kept = " A shape was learned (Bai et al. 2010), but not adopted." * bool(first.inference)
        return f"Events were convolved with {_BASES[basis.hrf]}.{kept}"
    source = _SOURCES.get(first.inference, "obtained from other data")
    if first.method != "local":
        return f"The response's shape was {source}."
    sentence = f"Each location had its own response, a mixture of plausible ones that was {source}."
    if settings.options[AdaptiveOptions].shape:
        sentence += " One delay, estimated for the subject, moved all of their responses."
    return sentence


def _family(settings: Settings) -> str:
    family = settings.options[FamilyOptions]
    if delays := settings.options[BasisOptions].infusion_delays:
        return f"delays of {delays[0]:g} to {delays[1]:g} s"
    if family.hrf_table:
        return "a user-supplied family of responses"
    if family.hrf_family == "half-cosine":
        return "a family of half-cosine responses"
    return f"a family of responses whose time to peak varied with an SD of {family.hrf_spread:g} s"


def threshold_sentence(options: ThresholdOptions) -> str:
    level = f"z = {options.critical_z:g}"
    if options.alpha:
        level = f"one-sided p = {options.alpha:g}"
        level += f", corrected for {options.bonferroni} tests" if options.bonferroni else ""
        level += f", corrected for {options.resels:g} resels" if options.resels else ""
    power = f" with a power of {options.power:g}" if options.power else ""
    return f"Required effects (Smith et al. 2007) are those that reach {level}{power}."


def _optimisation(settings: Settings) -> str:
    runs = [run for run in settings.runs if run.snr]
    if not runs:
        return ""
    left = sum(run.corrected is False for run in runs)
    aim = f"amplitude over {_family(settings)}, at an SNR of {_span(run.snr for run in runs)}"
    if left == len(runs):
        return (
            f"A design optimised to measure {aim} (Pendse et al. 2010), changed nothing in these "
            "runs, so the effects are those of the ordinary design."
        )
    some = f" In {left} of {len(runs)} runs it left the effects as they were."
    return (
        f"The design was optimised so that each contrast measured {aim} (Pendse et al. 2010)."
        + some * bool(left)
    )


def weighting_sentences(settings: Settings, locations: int) -> list[str]:
    noise = settings.options[NoiseOptions]
    return [
        "Volumes were weighted by the inverse of their residual variance over all voxels (after "
        "Diedrichsen and Shadmehr 2005)."
        * (noise.volume_weights == "auto" and locations >= FEWEST_LOCATIONS),
        _WEIGHTING[noise.noise_model],
    ]


def _noise_sentences(settings: Settings, locations: int) -> list[str]:
    own = _OWN_NOISE.get(settings.options[NoiseOptions].noise_model)
    errors = f"Each voxel's standard errors were sandwich estimates under its own {own}."
    return [*weighting_sentences(settings, locations), errors * bool(own)]


def response_time_sentence(settings: Settings) -> str:
    return (
        "One more regressor held all answered trials, with their response times as durations "
        "(Mumford et al. 2024)."
    ) * bool(settings.options[TimingOptions].response_time)


def _in_words(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def cohort_sentences(cohort: Cohort) -> list[str]:
    sizes = [f"{count} in the group {name}" for name, count in Counter(cohort.groups).items()]
    covariates = list(dict.fromkeys(name.partition(": ")[0] for name in cohort.covariates))
    return [
        f"There were {len(cohort.subjects)} subjects{f': {_in_words(sizes)}' if sizes else ''}.",
        f"Each was measured at {_in_words(cohort.within)}." if cohort.within else "",
        f"The tests across subjects adjusted for {_in_words(covariates)}, centred over all."
        if covariates
        else "",
    ]


def preparation_sentences(settings: Settings, locations: int) -> list[str]:
    """For a method that weights its runs as a fit does, and has a model of its own."""
    sentences = [*data_sentences(settings), response_time_sentence(settings)]
    return list(filter(None, [*sentences, *weighting_sentences(settings, locations)]))


def correction_sentence(options: CorrectionOptions | LowRankOptions, flips: int | None) -> str:
    """`flips` is the number that were made, which is lower than asked for with few subjects."""
    if isinstance(options, CorrectionOptions) and options.correction == "fdr":
        return (
            f"Each map was thresholded at a false discovery rate of {options.fdr:g} (Benjamini and "
            "Hochberg 1995)."
        )
    by = {
        "max": "the maximum statistic (Nichols and Holmes 2002)",
        "cluster": "cluster mass (Bullmore et al. 1999), with clusters formed at an uncorrected "
        f"p of {options.cluster_threshold:g}",
        "tfce": "threshold-free cluster enhancement (Smith and Nichols 2009)",
    }[options.correction]
    return (
        f"The family-wise error rate of each map was held at {options.fwe_alpha:g} by {by}, over "
        f"{flips:,} sign flips of whole subjects' residuals (Winkler et al. 2014)."
    )


def first_level_sentences(settings: Settings, runs: Sequence[int], locations: int) -> list[str]:
    """`runs` is the number of runs in each of the results that are described."""
    combined = f"The {runs[0]} runs" if len(runs) == 1 else f"Each subject's {_span(runs)} runs"
    return [
        *data_sentences(settings),
        _response(settings),
        response_time_sentence(settings),
        _optimisation(settings),
        *_noise_sentences(settings, locations),
        f"{combined} were {_COMBINED[settings.options[CombineOptions].run_weights]}."
        * (max(runs) > 1),
    ]


def trial_sentences(settings: Settings, locations: int) -> list[str]:
    options = settings.options[TrialOptions]
    others = "one regressor" + _OTHER_TRIALS[options.other_trials]
    model = (
        f"Each trial was estimated in a model of its own, with the others in {others} (least "
        "squares separate)."
    )
    return [
        *data_sentences(settings),
        _response(settings),
        model
        if options.estimator == "lss"
        else "All of a run's trials were estimated in one model (least squares all).",
        *_noise_sentences(settings, locations),
    ]

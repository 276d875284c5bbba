"""A methods paragraph with citations, made from the settings that were really used."""

from collections.abc import Mapping
from typing import Any

from .._version import __version__

REFERENCES = {
    "Bai": "Bai, Shen, Huang and Truong (2010). Adaptive statistical parametric mapping for fMRI.",
    "Pendse": "Pendse, Baumgartner, Schwarz, Coimbra, Borsook and Becerra (2010). A statistical "
    "framework for optimal design matrix generation with application to fMRI.",
    "Smith": "Smith, Jenkinson, Beckmann, Miller and Woolrich (2007). Meaningful design and "
    "contrast estimability in FMRI.",
    "Zhang": "Zhang, Pham, Sun, Yan, Li, Sun, Gonzalez and Coan (2018). A low-rank multivariate "
    "general linear model for multi-subject fMRI data and a non-convex optimization algorithm for "
    "brain response comparison. doi:10.1016/j.neuroimage.2017.12.032",
}
_NOISE = {
    "arma11": (
        "Serial correlation was modelled at each voxel as ARMA(1,1), corrected for the "
        "design's bias, and removed by prewhitening."
    ),
    "ar1": (
        "Serial correlation was modelled at each voxel as AR(1), corrected for the design's "
        "bias, and removed by prewhitening."
    ),
    "ols": (
        "The model was fitted by ordinary least squares, with no allowance for serial correlation."
    ),
}
_BASES = {
    "canonical": "the canonical double-gamma HRF",
    "derivative": "the canonical double-gamma HRF and its time derivative",
    "dispersion": "the canonical double-gamma HRF and its time and dispersion derivatives",
    "fir": "a finite impulse response basis",
}
Settings = Mapping[str, Any]


def _span(value: Any) -> str:
    """A number, or the range of one that differs between runs."""
    low, high = (min(value), max(value)) if isinstance(value, list) else (value, value)
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def _per_run(value: list[Any]) -> list[list[Any]]:
    return value if value and isinstance(value[0], list) else [value]


def with_references(sentences: list[str]) -> list[str]:
    text = " ".join([f"The analysis used nipype_dmopt {__version__}.", *filter(None, sentences)])
    return [text, *(entry for author, entry in REFERENCES.items() if f"{author} et al." in text)]


def data_sentences(settings: Settings) -> list[str]:
    confounds, censored = (
        [len(run) for run in _per_run(settings[key])] for key in ("confounds", "censored_volumes")
    )
    cutoffs = settings["high_pass"]
    names = list(dict.fromkeys(name for run in _per_run(settings["confounds"]) for name in run))
    listed = f" ({', '.join(names)})" * (len(names) <= 8)
    return [
        (
            f"The TR was {_span(settings['tr'])} s, and the first volume was taken as sampled at "
            f"{_span(settings['start_time'])} s."
        ),
        f"Data were smoothed with a Gaussian kernel of {settings['smoothing_fwhm']:g} mm FWHM."
        * bool(settings["smoothing_fwhm"]),
        "Each voxel was scaled to percent of its mean." * (settings["scaling"] == "percent"),
        f"Drift was modelled by cosines with a cut-off of {_span(cutoffs)} s." * bool(cutoffs),
        f"Each run's design held {_span(confounds)} confound(s){listed}." * any(confounds),
        f"In each run, {_span(censored)} volume(s) were censored." * any(censored),
    ]


def _response(settings: Settings) -> str:
    if infusion := settings.get("infusion"):
        return (
            f"The infusion was modelled as a ramp from {infusion[0]:g} s with a rise of "
            f"{infusion[1]:g} s, beside a linear drift."
        )
    if settings["method"] == "given":
        return "The regressors were supplied ready-made."
    if not settings.get("learned_shape_used"):
        kept = " A shape was learned (Bai et al. 2010), but not adopted." * (
            "inference" in settings
        )
        return f"Events were convolved with {_BASES[settings['hrf']]}.{kept}"
    source = {
        "held-out": (
            "learned from the data (Bai et al. 2010); each run, or each quarter of a "
            "lone run, was tested with a shape learned from the others"
        ),
        "same-data": (
            "learned from the same data (Bai et al. 2010), so the statistics are optimistic"
        ),
    }.get(settings["inference"], "obtained from other data")
    return f"The response's shape was {source}."


def _family(settings: Settings) -> str:
    if delays := settings.get("infusion_delays"):
        return f"delays of {delays[0]:g} to {delays[1]:g} s"
    if not settings.get("learned_shape_used"):
        if settings.get("hrf_table"):
            return "a user-supplied family of responses"
        if settings["hrf_family"] == "half-cosine":
            return "a family of half-cosine responses"
    return (
        "a family of responses whose time to peak varied with an SD of "
        f"{settings['hrf_spread']:g} s"
    )


def threshold_sentence(settings: Settings) -> str:
    level = f"z = {settings['critical_z']:g}"
    if "alpha" in settings:
        level = f"one-sided p = {settings['alpha']:g}"
        level += (
            f", corrected for {settings['bonferroni']} tests" if "bonferroni" in settings else ""
        )
        level += f", corrected for {settings['resels']:g} resels" if "resels" in settings else ""
    power = f" with a power of {settings['power']:g}" if "power" in settings else ""
    return f"Required effects (Smith et al. 2007) are those that reach {level}{power}."


def first_level_sentences(settings: Settings, runs: int) -> list[str]:
    optimised = ""
    if "snr" in settings:
        optimised = (
            "Columns were added so that each contrast measured amplitude over "
            f"{_family(settings)}, "
            f"at an SNR of {_span(settings['snr'])} (Pendse et al. 2010)."
        )
    return [
        *data_sentences(settings),
        _response(settings),
        optimised,
        _NOISE[settings["noise_model"]],
        f"The {runs} runs were combined by precision-weighted fixed effects." * (runs > 1),
    ]

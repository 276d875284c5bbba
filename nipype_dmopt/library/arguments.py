"""nilearn's arguments, as our options. One that cannot be honoured is refused, with what to use.

`parameters` are a `FirstLevelModel`'s, by their names, as `get_params` gives them. *Options* are
the flags of `dmopt fit`, with underscores.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import ExitCode, InputError
from ..options.checks import FIRST_LEVEL_OPTIONS

# nilearn has arguments of these names, which mean the same or take their place.
_NILEARN_HAS = ("tr", "slice_time_ref", "high_pass", "smoothing_fwhm", "noise_model", "drift_order")
_SAME_IN_NILEARN = ("slice_time_ref", "smoothing_fwhm", "noise_model")
# Options that only write files, and what to use in their place.
_FOR_FILES = {
    "export": "init_first_level_wf",
    "peak_atlas": "init_first_level_wf",
    "write_covariance": "init_first_level_wf",
    "write_residuals": "the model's residuals_",
}
# Our `hrf` option, by nilearn's `hrf_model`.
_BASES = {
    "spm": "canonical",
    "spm + derivative": "derivative",
    "spm + derivative + dispersion": "dispersion",
}
_HIGHEST_HIGH_PASS = 0.25  # Hz; above it, a period in seconds was meant


def _our_keywords() -> tuple[str, ...]:
    """The options of `dmopt fit` that a model takes beyond nilearn's arguments."""
    names = []
    for group in FIRST_LEVEL_OPTIONS:
        for name, _, _ in group.declared():
            if name not in _NILEARN_HAS and name not in _FOR_FILES:
                names.append(name)
    return tuple(dict.fromkeys(names))


OUR_KEYWORDS = _our_keywords()


def _refusal(argument: str, value: Any, remedy: str) -> InputError:
    """The error for an argument's value that cannot be honoured."""
    return InputError(f"{argument}={value!r:.60} cannot be honoured. {remedy}", ExitCode.USAGE)


def check_keywords(keywords: Mapping[str, Any]) -> None:
    """Refuse further keywords that are no options, or that would write files."""
    for name, value in keywords.items():
        if name in _FOR_FILES:
            raise _refusal(name, value, f"A model writes no file. Use {_FOR_FILES[name]}.")
        if name not in OUR_KEYWORDS:
            hint = " Use t_r." if name == "tr" else ""
            raise TypeError(f"FirstLevelModel has no argument {name!r}.{hint}")


@dataclass(frozen=True)
class Translation:
    """A model's parameters in our terms. `options` are those of `dmopt fit`.

    With `is_nilearns_design`, the response is one that only nilearn has, so it builds the design.
    `polynomial_order` is that of a drift that is to be added to the confounds, or 0.
    """

    options: dict[str, Any]
    is_nilearns_design: bool
    polynomial_order: int


def _refuse_preprocessing(parameters: Mapping[str, Any]) -> None:
    """Refuse the arguments by which nilearn resamples or standardizes the data."""
    for name in ("target_affine", "target_shape"):
        if parameters[name] is not None:
            remedy = "Resample first, with nilearn.image.resample_img."
            raise _refusal(name, parameters[name], remedy)
    if parameters["standardize"]:
        remedy = "Effects are in percent signal change; see signal_scaling."
        raise _refusal("standardize", parameters["standardize"], remedy)


def _scaling_options(signal_scaling: Any) -> dict[str, Any]:
    """Our options for nilearn's `signal_scaling`, in which 0 is an axis and differs from False."""
    if signal_scaling is False:
        return {"scaling": "none"}
    if signal_scaling is not True and signal_scaling != 0:
        remedy = "Use 0 for percent of each voxel's mean, or False for no scaling."
        raise _refusal("signal_scaling", signal_scaling, remedy)
    return {}


def _drift_options(drift_model: Any, hertz: float | None) -> dict[str, Any]:
    """Our options for nilearn's drift. Our `high_pass` is a period in seconds, or 0 for none."""
    if drift_model in (None, "polynomial"):
        return {"high_pass": 0.0}
    if drift_model != "cosine":
        raise _refusal("drift_model", drift_model, "Use 'cosine', 'polynomial' or None.")
    if hertz is None:
        return {}
    if not 0 <= hertz <= _HIGHEST_HIGH_PASS:
        raise _refusal("high_pass", hertz, "It is in hertz, as in nilearn: use 1 / 128 for 128 s.")
    if hertz == 0:
        return {"high_pass": 0.0}
    return {"high_pass": 1 / hertz}


def _check_noise_model(noise_model: Any) -> None:
    """Refuse nilearn's autoregressive models of any order but 1."""
    if not isinstance(noise_model, str) or noise_model == "ar1":
        return
    if noise_model.removeprefix("ar").isdecimal():
        remedy = "Use 'spectral', which follows any order, or 'ar1'."
        raise _refusal("noise_model", noise_model, remedy)


def _response_options(parameters: Mapping[str, Any], basis: str | None) -> dict[str, Any]:
    """Our options for a response. Any but the canonical one is fitted as it is.

    `basis` is our name for the model's `hrf_model`, or None if we have none.
    """
    if basis == "canonical" and parameters["hrf"] is None:
        return {}
    method = parameters["method"]
    if method not in (None, "canonical"):
        remedy = f"method={method!r} has responses of its own. Leave one out."
        raise _refusal("hrf_model", parameters["hrf_model"], remedy)
    return {"method": "canonical", "hrf": parameters["hrf"] or basis}


def translate(parameters: Mapping[str, Any]) -> Translation:
    """All of a model's `parameters`, in our terms. None stands for the command's default."""
    _refuse_preprocessing(parameters)
    options = {name: parameters[name] for name in (*OUR_KEYWORDS, *_SAME_IN_NILEARN)}
    options["tr"] = parameters["t_r"]
    options |= _drift_options(parameters["drift_model"], parameters["high_pass"])
    options |= _scaling_options(parameters["signal_scaling"])
    if parameters["infusion"] is not None:
        options["drift_order"] = parameters["drift_order"]
    _check_noise_model(parameters["noise_model"])

    basis = None
    if isinstance(parameters["hrf_model"], str):
        basis = _BASES.get(parameters["hrf_model"])
    options |= _response_options(parameters, basis)
    polynomial_order = 0
    if parameters["drift_model"] == "polynomial":
        polynomial_order = parameters["drift_order"]
    return Translation(
        options={name: value for name, value in options.items() if value is not None},
        is_nilearns_design=basis is None,
        polynomial_order=polynomial_order,
    )

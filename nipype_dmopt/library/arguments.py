"""nilearn's arguments, as our options. One that cannot be honoured is refused, with what to use."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import ExitCode, InputError
from ..options.checks import FIRST_LEVEL_OPTIONS

# nilearn has arguments of these names, which mean the same or take their place.
_NILEARNS = ("tr", "slice_time_ref", "high_pass", "smoothing_fwhm", "noise_model", "drift_order")
_FOR_FILES = {
    "export": "init_first_level_wf",
    "peak_atlas": "init_first_level_wf",
    "write_covariance": "init_first_level_wf",
    "write_residuals": "the model's residuals_",
}
OUR_KEYWORDS = tuple(
    dict.fromkeys(
        name
        for group in FIRST_LEVEL_OPTIONS
        for name, _, _ in group.declared()
        if name not in (*_NILEARNS, *_FOR_FILES)
    )
)
_BASES = {
    "spm": "canonical",
    "spm + derivative": "derivative",
    "spm + derivative + dispersion": "dispersion",
}
_HIGHEST_HIGH_PASS = 0.25  # Hz; above it, a period in seconds was meant


def refusal(argument: str, value: Any, remedy: str) -> InputError:
    return InputError(f"{argument}={value!r:.60} cannot be honoured. {remedy}", ExitCode.USAGE)


def check_keywords(names: Mapping[str, Any]) -> None:
    for name, value in names.items():
        if name in _FOR_FILES:
            raise refusal(name, value, f"A model writes no file. Use {_FOR_FILES[name]}.")
        if name not in OUR_KEYWORDS:
            hint = " Use t_r." if name == "tr" else ""
            raise TypeError(f"FirstLevelModel has no argument {name!r}.{hint}")


@dataclass(frozen=True)
class Translation:
    """`options` are those of `dmopt fit`.

    With `is_nilearns_design`, the response is one that only nilearn has, so it builds the design.
    `polynomial` is the order of a drift that is to be added to the confounds.
    """

    options: dict[str, Any]
    is_nilearns_design: bool
    polynomial: int


def _refuse_resampling(given: Mapping[str, Any]) -> None:
    for name in ("target_affine", "target_shape"):
        if given[name] is not None:
            raise refusal(name, given[name], "Resample first, with nilearn.image.resample_img.")
    if given["standardize"]:
        remedy = "Effects are in percent signal change; see signal_scaling."
        raise refusal("standardize", given["standardize"], remedy)


def _scaling(value: Any) -> dict[str, Any]:
    if value is False:
        return {"scaling": "none"}
    if value is not True and value != 0:
        remedy = "Use 0 for percent of each voxel's mean, or False for no scaling."
        raise refusal("signal_scaling", value, remedy)
    return {}


def _drift(model: Any, hertz: float | None) -> dict[str, Any]:
    if model in (None, "polynomial"):
        return {"high_pass": 0.0}
    if model != "cosine":
        raise refusal("drift_model", model, "Use 'cosine', 'polynomial' or None.")
    if hertz is None:
        return {}
    if not 0 <= hertz <= _HIGHEST_HIGH_PASS:
        raise refusal("high_pass", hertz, "It is in hertz, as in nilearn: use 1 / 128 for 128 s.")
    return {"high_pass": 1 / hertz if hertz else 0.0}


def translate(given: Mapping[str, Any]) -> Translation:
    """`given` has all of a model's parameters. None stands for the command's default."""
    _refuse_resampling(given)
    options = {name: given[name] for name in OUR_KEYWORDS}
    options |= {name: given[name] for name in ("slice_time_ref", "smoothing_fwhm", "noise_model")}
    options |= {"tr": given["t_r"]} | _drift(given["drift_model"], given["high_pass"])
    options |= _scaling(given["signal_scaling"])
    if given["infusion"] is not None:
        options["drift_order"] = given["drift_order"]
    noise = given["noise_model"]
    if isinstance(noise, str) and noise.removeprefix("ar").isdecimal() and noise != "ar1":
        raise refusal("noise_model", noise, "Use 'spectral', which follows any order, or 'ar1'.")

    response = given["hrf_model"]
    basis = _BASES.get(response) if isinstance(response, str) else None
    if basis != "canonical" or given["hrf"] is not None:
        if given["method"] not in (None, "canonical"):
            remedy = f"method={given['method']!r} has responses of its own. Leave one out."
            raise refusal("hrf_model", response, remedy)
        options |= {"method": "canonical", "hrf": given["hrf"] or basis}
    return Translation(
        {name: value for name, value in options.items() if value is not None},
        is_nilearns_design=basis is None,
        polynomial=given["drift_order"] if given["drift_model"] == "polynomial" else 0,
    )

"""The weights of a Stats Model's contrasts, and a run node's contrasts as Nipype's tuples.

Those are `(name, "T", conditions, weights)` and `(name, "F", [T tuples])`. A *dummy contrast* tests
one regressor against zero. `of_interest` names the regressors that come from the events, and
`notes` collects warnings.
"""

from contextlib import suppress
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from ...errors import InputError, listing
from .model_node import INTERCEPT_SPELLINGS, ModelNode

if TYPE_CHECKING:
    from bsmschema.models import Contrast


def _as_numbers(weights: list[Any]) -> list[float]:
    """Weights as floats. A model may write one as text, such as "1/3"."""
    return [float(Fraction(weight)) for weight in weights]


def weights_of(contrast: "Contrast") -> list[list[float]]:
    """A contrast's weights as rows, of which a t contrast has one."""
    n_conditions = len(contrast.ConditionList)
    rows: list[Any] = contrast.Weights
    if not rows or not isinstance(rows[0], list):
        rows = [rows]
    with suppress(ValueError, ZeroDivisionError):
        if all(len(row) == n_conditions for row in rows):
            return [_as_numbers(row) for row in rows]
    raise InputError(
        f"The model's contrast {contrast.Name!r} needs a number for each of its {n_conditions} "
        "conditions."
    )


def _resolve_loose_names(names: list[str], of_interest: list[str], notes: list[str]) -> list[str]:
    """The names of bidspm's dummy contrasts, each as the regressors that it stands for.

    A name that is no regressor may stand for the levels of a column, or for modulators.
    """
    from .bidspm import regressors_named

    resolved = []
    for name in names:
        stand_ins = []
        if name not in of_interest:
            stand_ins = regressors_named(name, of_interest)
        if stand_ins:
            notes.append(
                f"The model's dummy contrast {name!r} is no regressor, so {listing(stand_ins)} "
                "stand for it."
            )
        resolved += stand_ins or [name]
    return resolved


def _as_tuple(contrast: "Contrast") -> tuple[Any, ...]:
    """A contrast as Nipype's T tuple, or as its F tuple of those."""
    conditions = []
    for condition in contrast.ConditionList:
        if condition in INTERCEPT_SPELLINGS:
            condition = "constant"
        conditions.append(str(condition))
    t_tuples = [(contrast.Name, "T", conditions, row) for row in weights_of(contrast)]
    if contrast.Test == "F" or len(t_tuples) > 1:
        return (contrast.Name, "F", t_tuples)
    return t_tuples[0]


def run_contrasts(
    node: ModelNode, of_interest: list[str], notes: list[str], *, has_confounds: bool
) -> list[Any]:
    """A run node's dummy contrasts and then its others. Of two with one name, the later counts."""
    contrasts: dict[str, tuple[Any, ...]] = {}
    dummies = node.dummy_contrasts
    if dummies is not None:
        regressors = dummies.Contrasts or of_interest
        names = [str(name) for name in regressors if name not in INTERCEPT_SPELLINGS]
        if node.is_matlab:
            names = _resolve_loose_names(names, of_interest, notes)
        for name in names:
            contrasts[name] = (name, "T", [name], [1.0])
        if not dummies.Contrasts and has_confounds:
            notes.append(
                "The model's DummyContrasts are made for its event variables, not its confounds."
            )
    for contrast in node.contrasts:
        contrasts.pop(contrast.Name, None)  # so that the later one also comes later
        contrasts[contrast.Name] = _as_tuple(contrast)
    return list(contrasts.values())

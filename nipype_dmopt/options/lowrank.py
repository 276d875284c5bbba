"""The options of LowRankGLM."""

from dataclasses import dataclass

from .base import NoEffectRule, Options, choice, option
from .group import PermutationFields


@dataclass(frozen=True)
class SplineOptions(Options):
    """low-rank model: the responses"""

    window: tuple[float, float] = option(
        (-6.0, 30.0),
        "the seconds around an onset that a response may span",
        count=2,
        within=(-30, 120),
        metavar=("START", "STOP"),
        idle=NoEffectRule.IN_TESTS,
    )
    knot_spacing: float = option(
        2.0,
        "between the splines' knots",
        within=(0.5, 10),
        metavar="SECONDS",
        idle=NoEffectRule.IN_TESTS,
    )
    whitening: str = choice(
        "typical none",
        "prewhiten each run by its most typical noise model, or not",
        idle=NoEffectRule.IN_TESTS,
    )


@dataclass(frozen=True)
class LowRankOptions(PermutationFields, Options):
    """low-rank model: the fit and the selection"""

    rank: int = option(
        2, "shapes for each condition", int, within=(1, 6), metavar="P", idle=NoEffectRule.IN_TESTS
    )
    separate_shapes: bool = option(
        False,
        "give the two conditions their own shapes, as the paper does",
        bool,
        idle=NoEffectRule.IN_TESTS,
    )
    selection: str = choice(
        "permutation paper fixed",
        "select voxels by a test that controls the family-wise error, by the paper's rule, or at "
        "the given --sparsity; the last two control no error rate",
        idle=NoEffectRule.IN_TESTS,
    )
    correction: str = choice(
        "max cluster tfce",
        "control the family-wise error by the maximum statistic, cluster mass or threshold-free "
        "cluster enhancement",
        common=True,
    )
    roughness: float = option(
        0.1,
        "λ, relative to the design's size",
        within=(1e-6, 1e4),
        metavar="WEIGHT",
        idle=NoEffectRule.IN_TESTS,
    )
    spatial: float = option(
        0.05,
        "τ, relative to the design's size",
        within=(0, 1e3),
        metavar="WEIGHT",
        idle=NoEffectRule.IN_TESTS,
    )
    sparsity: float = option(
        0.5,
        "μ for --selection fixed, as a share of the value that selects nothing",
        within=(0, 1),
        metavar="SHARE",
        idle=NoEffectRule.IN_TESTS,
    )
    lowrank_solver: str = choice(
        "fista alpg", "an accelerated solver, or the paper's", idle=NoEffectRule.IN_TESTS
    )

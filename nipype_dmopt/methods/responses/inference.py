"""The three questions about subjects' responses, each answered by sign flips.

Is the mean response zero? Do the groups' responses differ? Do they differ by more than a factor?
What is flipped is each subject's residual under the null hypothesis (Freedman and Lane 1983;
Winkler et al. 2014, NeuroImage 92:381). That asks for symmetric errors, and not for equal ones.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, in_threads, spread_evenly
from ...decompositions import svd
from ...glm.false_discovery import adjusted_p
from ...glm.sign_flips import StepDown, pooled_p
from .groups import GroupDesign, residuals
from .statistic import Hotelling, sphering

Progress = Callable[[float], object]  # is told the share that is done
_CELLS_AT_ONCE, _FLIPS_AT_ONCE = 32_768, 1024  # small enough for the processor's cache
_BLOCKS_A_ROUND = 32  # limits memory alone
_POOLED_STATISTICS = 2_000_000  # so an uncorrected p can reach 5e-7, which a brain's FDR needs


@dataclass(frozen=True)
class FlipTest:
    """Each location's `statistic`, and its uncorrected, FDR-adjusted and family-wise p."""

    statistic: Array
    p: Array
    fdr_p: Array
    corrected_p: Array


def _group_sds(values: Array, design: GroupDesign) -> Array:
    """Each group's SD relative to the others', in the typical location.

    A fit under the null hypothesis weights the groups by these. Unweighted, it would take up part
    of a small and noisy group's error, which no flip could then bring back.
    """
    noise = residuals(values, design.matrix)
    variances = design.members @ np.einsum("ndv,ndv->nv", noise, noise) / design.dof[:, None]
    return np.sqrt(np.mean(variances / (variances.sum(axis=0) + 1e-30), axis=1) + 1e-6)


def _under_null(values: Array, columns: Array, sds: Array) -> Array:
    """The residuals of weighted least squares, for subjects with these SDs."""
    scale = sds[:, None, None].astype(values.dtype)
    return residuals(values / scale, columns / sds[:, None]) * scale


def mean_statistic(values: Array, design: GroupDesign) -> Hotelling:
    """That the mean of `values` (subjects × dimensions × locations) is zero, or alike in groups."""
    groups, contrast, columns = len(design.members), np.ones((1, 1)), design.covariates
    if groups > 1:
        contrast = np.eye(groups)[1:] - np.eye(groups)[0]
        columns = np.column_stack([np.ones(len(values)), design.covariates])
    left = _under_null(values, columns, _group_sds(values, design) @ design.members)
    return Hotelling(design, sphering(left) @ left, contrast[:, :, None])


def shape_statistic(values: Array, design: GroupDesign) -> Hotelling:
    """That the groups' means are multiples of one vector, so that their matrix M has rank 1.

    M's leading singular vectors give the common shape and the groups' factors. What is tested is
    the block of M that is orthogonal to both (Kleibergen and Paap 2006, J Econometrics 133:97).
    Errors in the two vectors reach that block only as their product, so flips need not find them
    again. Where neither group responds, the test is conservative.
    """
    values = sphering(residuals(values, design.matrix)) @ values
    sds = _group_sds(values, design)
    errors = np.sqrt(np.einsum("k,kgg->g", sds**2, design.unscaled))[:, None]
    factors, _, shapes = svd(np.einsum("gn,ndv->vgd", design.means / errors, values), True)
    departures = np.einsum("ved,ndv->nev", shapes[:, 1:].astype(np.float32), values)
    left = _under_null(departures, design.covariates, sds @ design.members)
    return Hotelling(design, left, np.transpose(factors[:, :, 1:] / errors))


def _flipped(
    statistics: Sequence[Hotelling], signs: Array, locations: Array, threads: int
) -> Iterator[Array]:
    """The highest of the `statistics` (flips × locations), a few locations at a time."""
    width = max(_CELLS_AT_ONCE // min(len(signs), _FLIPS_AT_ONCE), 1)
    blocks = [locations[at : at + width] for at in range(0, len(locations), width)]

    def highest(block: Array) -> Array:
        batches = (signs[at : at + _FLIPS_AT_ONCE] for at in range(0, len(signs), _FLIPS_AT_ONCE))
        return np.vstack(
            [np.max([each(batch, block) for each in statistics], axis=0) for batch in batches]
        )

    step = max(_BLOCKS_A_ROUND * _FLIPS_AT_ONCE // max(len(signs), _FLIPS_AT_ONCE), threads)
    for at in range(0, len(blocks), step):
        yield from in_threads(highest, blocks[at : at + step], threads)


def flip_test(
    statistics: Sequence[Hotelling],
    signs: Array,
    threads: int = 1,
    progress: Progress | None = None,
) -> FlipTest:
    """Test the highest of the `statistics`, so that the flips allow for choosing among them."""
    count = statistics[0].values.shape[2]
    observed = np.hstack(list(_flipped(statistics, signs[:1], np.arange(count), 1)))[0]
    order, stepping, done = np.argsort(observed), StepDown(), 0
    for block in _flipped(statistics, signs, order, threads):
        stepping.add(block)
        done += block.shape[1]
        if progress:
            progress(done / count)
    corrected = stepping.p_values()[np.argsort(order)]
    sample = spread_evenly(count, max(_POOLED_STATISTICS // len(signs), 1))
    p = np.minimum(pooled_p(observed, _flipped(statistics, signs, sample, threads)), corrected)
    return FlipTest(observed, p, adjusted_p(p), corrected)


def questions(
    canonical: Array, coefficients: Array, design: GroupDesign
) -> dict[str, list[Hotelling]]:
    """The statistics of each test, from subjects × rows × shapes × locations.

    The `response` test takes the better of the canonical effect and the shapes' coefficients.
    """
    effects, vectors = (v.reshape(len(v), -1, v.shape[-1]) for v in (canonical, coefficients))
    usual = mean_statistic(effects, design)
    asked = {"response": [usual, mean_statistic(vectors, design)], "canonical": [usual]}
    return asked | (
        {"shape": [shape_statistic(vectors, design)]} if len(design.members) > 1 else {}
    )

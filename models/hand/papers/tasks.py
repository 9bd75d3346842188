"""Scoring O-larnnithipong's tasks: reaching for cubes (ch. 7), and comparing methods (ch. 8)."""

import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy import stats

from ..glove import Motion


def grasp_times(motion: Motion, cubes: ArrayLike, size: float = 0.05) -> Float[np.ndarray, " k"]:
    """When each of the cubes, (K, 3), is grasped: the fingertip is in it with the finger flexed.

    A cube appears once the one before is grasped, so the times are NaN from the first miss on.
    `size` is the length of an edge.
    """
    centres = np.asarray(cubes, float)
    if centres.ndim != 2 or centres.shape[1] != 3 or not size > 0:
        raise ValueError(f"cubes must be (K, 3) and size positive, not {centres.shape} and {size}")
    times, since = np.full(len(centres), np.nan), -np.inf
    for i, centre in enumerate(centres):
        inside = (np.abs(motion.joints[:, -1] - centre) <= size / 2).all(axis=1)
        grasping = inside & motion.flexed & (motion.t > since)
        if not grasping.any():
            break
        times[i] = since = motion.t[grasping.argmax()]
    return times


@dataclasses.dataclass(frozen=True)
class RankTest:
    """Kruskal and Wallis's H and its p-value, and Dunn's test of each pair.

    `pairs` holds z, the two-sided p-value, and that p-value with Bonferroni's correction.
    """

    statistic: float
    pvalue: float
    mean_ranks: dict[str, float]
    pairs: dict[tuple[str, str], tuple[float, float, float]]


def rank_test(errors: Mapping[str, ArrayLike]) -> RankTest:
    """Test whether the methods' errors differ, taking all of them as independent."""
    groups = {name: np.ravel(np.asarray(values, float)) for name, values in errors.items()}
    if len(groups) < 2 or not all(len(x) and np.isfinite(x).all() for x in groups.values()):
        raise ValueError("a rank test needs two or more methods, each with finite errors")
    ranks = stats.rankdata(np.concatenate(list(groups.values())))
    # The ranks' own variance includes the correction for ties.
    if not (variance := ranks.var(ddof=1)) > 0:
        raise ValueError("all the errors are equal, so they cannot be ranked")
    parts = np.split(ranks, np.cumsum([len(x) for x in groups.values()])[:-1])
    means = {name: float(part.mean()) for name, part in zip(groups, parts, strict=True)}
    names, pairs = list(itertools.combinations(groups, 2)), {}
    for a, b in names:
        z = (means[a] - means[b]) / np.sqrt(variance * (1 / len(groups[a]) + 1 / len(groups[b])))
        p = float(2 * stats.norm.sf(abs(z)))
        pairs[a, b] = (float(z), p, min(p * len(names), 1.0))
    statistic, pvalue = stats.kruskal(*groups.values())
    return RankTest(float(statistic), float(pvalue), means, pairs)

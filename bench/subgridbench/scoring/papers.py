"""Each paper's own form of R2. None of them weights by area."""

import numpy as np

from subgridbench.scoring.bootstrap import Array, ratio
from subgridbench.scoring.kernels import ERROR2, TRUTH, WEIGHT
from subgridbench.scoring.moments import Moments, variance_sum
from subgridbench.tasks.definition import PaperFigure

DESCRIPTIONS: dict[PaperFigure, str] = {
    "level_mean_r2": "R2 at each level that varies, then the plain mean over levels",
    "global_r2": "R2 over all levels at once, about one mean for all levels",
    "mass_weighted_r2": "R2 about each level's mean, with levels weighted by their nominal mass",
}


def paper_r2(figure: PaperFigure, moments: Moments, layer_mass: Array) -> float:
    sums = moments.unweighted
    error, variance = sums[ERROR2], variance_sum(sums)
    if figure == "level_mean_r2":
        varies = variance > 0
        defined = varies.any() and np.isfinite(error).all()
        return float(np.mean(1 - error[varies] / variance[varies])) if defined else np.nan
    if figure == "global_r2":
        means = moments.origin + sums[TRUTH] / sums[WEIGHT]
        between = sums[WEIGHT] @ (means - means.mean()) ** 2
        return float(1 - ratio(error.sum(), variance.sum() + between))
    mass = layer_mass if len(error) > 1 else np.ones(1)
    return float(1 - ratio(error @ mass, variance @ mass))

"""Coarse-graining: a high-resolution run becomes a dataset for a task.

files -> cf or wrf -> a `FineRun` -> checks -> means over `Blocks` -> a task's formulas -> splits
"""

from subgridbench.sources.coarsen.build import coarsen
from subgridbench.sources.coarsen.coarse_run import CoarseRun
from subgridbench.sources.coarsen.opening import open_coarse_run

__all__ = ["CoarseRun", "coarsen", "open_coarse_run"]

"""A null model for comparative demography: chapters 2 and 3 of Rolph (2021).

Plants are drawn with no trade-off among their parameters, on the one condition that they neither
grow nor decline fast. Their life histories are then analysed as a database's would be.
"""

from ipmbook.studies.null_model.figures import draw_loadings
from ipmbook.studies.null_model.measures import (
    CHAPTER_2,
    CHAPTER_3,
    compadre_subset,
    life_histories,
    responses,
    transformed,
)
from ipmbook.studies.null_model.ordination import PCA, PLS, bootstrap, impute, likeness, pca, pls
from ipmbook.studies.null_model.plant import PRIORS, life_cycle, log_growth, matrix, mesh
from ipmbook.studies.null_model.sampling import accept, metropolis, prior_sample, rejection

__all__ = [
    "CHAPTER_2",
    "CHAPTER_3",
    "PCA",
    "PLS",
    "PRIORS",
    "accept",
    "bootstrap",
    "compadre_subset",
    "draw_loadings",
    "impute",
    "life_cycle",
    "life_histories",
    "likeness",
    "log_growth",
    "matrix",
    "mesh",
    "metropolis",
    "pca",
    "pls",
    "prior_sample",
    "rejection",
    "responses",
    "transformed",
]

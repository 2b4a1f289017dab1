"""Measured and unmeasured differences among roe deer: the study of Plard et al. (2015).

The paper's coefficients and data are not at hand. `calibrate` finds a parameter set that gives its
printed results, `field_study` simulates records from that, and `fit` runs the paper's analysis on
them. None of it is evidence about real deer.

Mass ``z`` is in kg. Ages count from 0 at the first winter, so the paper's classes 1, 2-7, 8-11 and
12+ are 0, 1-6, 7-10 and 11 here.
"""

from ipmbook.studies.roe_deer.analysis import (
    MODELS,
    fit,
    frailty_test,
    growth_test,
    variance_models,
)
from ipmbook.studies.roe_deer.calibration import ASSUMED, TARGETS, calibrate, measures
from ipmbook.studies.roe_deer.field import SAMPLES, field_study
from ipmbook.studies.roe_deer.model import life_cycle, table_row

__all__ = [
    "ASSUMED",
    "MODELS",
    "SAMPLES",
    "TARGETS",
    "calibrate",
    "field_study",
    "fit",
    "frailty_test",
    "growth_test",
    "life_cycle",
    "measures",
    "table_row",
    "variance_models",
]

"""Whether the growth rate depends on the mesh."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ipmbook._progress import progress
from ipmbook.errors import ConvergenceError, ModelError
from ipmbook.model.interface import core_of, kernels_of
from ipmbook.model.ipm import IPM
from ipmbook.model.trait import Trait
from ipmbook.model.variants import widened


def _meshes(model: IPM, trait: Trait) -> Iterator[tuple[str, float, Trait]]:
    for factor in (0.25, 0.5, 1, 2):
        bins = max(1, round(factor * trait.bins))
        yield "bins", bins, replace(trait, bins=bins)
    for side in ("lower", "upper"):
        wider = (widened(core_of(model).cycle, trait, side, share) for share in (0, 0.1, 0.25))
        for each in dict.fromkeys(wider):
            yield side, getattr(each, side), each


def convergence(model: IPM) -> pd.DataFrame:
    """Lambda with other numbers of bins and wider limits, or the reason why there is none."""
    rate, rows = kernels_of(model).perron.root, []
    for what, value, trait in progress(
        [x for t in model.traits for x in _meshes(model, t)], "Meshes"
    ):
        try:
            other, note = (
                kernels_of(model if trait in model.traits else model.remesh(trait)).perron.root,
                "",
            )
        except (ModelError, ConvergenceError) as error:
            other, note = np.nan, str(error)
        rows.append((trait.name, what, value, other, other - rate, note))
    return pd.DataFrame(rows, columns=["trait", "varied", "value", "growth_rate", "change", "note"])

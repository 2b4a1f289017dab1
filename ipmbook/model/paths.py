"""Judges the paths of a posterior's draws, in a fit or a forecast, by the one path of its means.

What is compared with the variants of the model is the mean yearly growth along that path. They
take each year's N from the model's own path, so that chaos cannot part them.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ipmbook.model.core import Core
from ipmbook.model.tolerances import Figures, growth_figure
from ipmbook.model.variants import transferred
from ipmbook.model.verdicts import check


def judge_path(core: Core, start: np.ndarray, years: int, steps: Mapping[str, np.ndarray]) -> None:
    """`steps` has the variables of each year. One that the fit has not seen is a typical year."""
    has_risks = core.cycle.space.traits or core.cycle.effects.named(None)
    if not (has_risks and years and start.sum() > 0):
        return
    parts = {name: part.for_any_level() for name, part in core.cycle.parts.items()}
    core = replace(core, cycle=core.cycle.with_parts(parts))
    crowds: list[float] = []

    def mean_growth(cores: list[Core]) -> Figures:
        (own,) = cores
        n = transferred(start, core.cycle.space, own.cycle.space, is_amount=True)
        for year in range(years):
            if year == len(crowds):
                crowds.append(own.crowd(n))
            now = {name: values[year : year + 1] for name, values in steps.items()}
            crowd = {} if "N" in own.fixed else {"N": np.array([crowds[year]])}
            kernels = own.kernels_in(now | crowd)
            kernels.screen(n)
            n = kernels.K.dot(n)
        rate = (n.sum() / start.sum()) ** (1 / years)
        return growth_figure(rate, "the mean growth rate over these years")

    check(core, mean_growth)

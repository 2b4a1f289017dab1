"""How often a default growth rate is wrong, and how often a right one is refused or warned of.

Generated models are compared with a kernel built by hand. PADRINO's are compared with themselves
between limits twice as far apart, on bins three times as fine if they had 500 or fewer.
"""

import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

import ipmbook as ipm

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.model import generated_models

MODELS, TOLERANCE = 400, 0.005
OF_MESH = ipm.errors.MeshWarning, ipm.errors.EvictionWarning


def unchecked_rate(model, lower, upper, bins):
    try:
        with ipm.model.risks.unchecked():
            return ipm.growth_rate(model.remesh(ipm.Trait(model.trait.name, lower, upper, bins)))
    except (ipm.errors.ModelError, ipm.errors.ConvergenceError):
        return np.nan


def finer_and_wider(model):
    """Each limit moves out by half the range, or by less where a rate would have no value."""
    trait = model.trait
    limits, bins = np.array([trait.lower, trait.upper]), trait.bins
    for outward in np.array([[-1, 0], [0, 1]]):
        for extra in trait.bins // 2 ** np.arange(1, 8):
            wider = limits + outward * extra * trait.width
            if np.isfinite(unchecked_rate(model, *wider, bins + extra)):
                limits, bins = wider, bins + extra
                break
    return unchecked_rate(model, *limits, 3 * bins if trait.bins <= 500 else bins)


def published(database, row):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = database[row]
            found = ipm.growth_rate(model)
        except ipm.errors.ModelError:  # It cannot be built, or has no one growth rate.
            return {}
        kinds = [warning.category for warning in caught]
        error = abs(found / finer_and_wider(model) - 1)
    is_flagged = any(kind in OF_MESH for kind in kinds)
    return {"error": error, "is_flagged": is_flagged, "has_note": bool(kinds)}


def main():
    run = joblib.Parallel(n_jobs=2)
    table = pd.DataFrame(run(map(joblib.delayed(generated_models.outcome), range(MODELS))))
    was_right, is_refused = table.error_of_100_bins <= TOLERANCE, table.said != ""
    print(f"{MODELS} generated models: {(~was_right).sum()} are wrong on 100 rescaled bins.")
    print(
        f"  {(~is_refused).sum()} are answered, with an error of {table.error.max():.2%} at most."
    )
    print(f"  {(table.bins > 100).sum()} chose more bins, and {is_refused.sum()} are refused.")
    print(f"  Of the {was_right.sum()} that were right, {(was_right & is_refused).sum()} are.")
    if ipm.datasets.available("padrino") == "synthetic":
        return
    database = ipm.read_padrino(ipm.datasets.file("padrino"))
    table = pd.DataFrame(run(joblib.delayed(published)(database, row) for row in database))
    table = table.dropna().astype({"is_flagged": bool, "has_note": bool})
    is_right = table.error <= TOLERANCE
    print(f"PADRINO: {len(table)} of {len(database)} rows have a growth rate to compare.")
    print(f"  {table.has_note.sum()} have a note, {table.is_flagged.sum()} of mesh or limits.")
    print(
        f"  Of the {is_right.sum()} that are right, {table.is_flagged[is_right].sum()} have that."
    )
    print(f"  Of the {(~is_right).sum()} others, {(~table.is_flagged[~is_right]).sum()} lack it.")


if __name__ == "__main__":
    main()

"""What is measured on each model, and which models of COMPADRE are used."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

import ipmbook as ipm
from ipmbook._batch import ignored_warnings
from ipmbook._progress import progress
from ipmbook.errors import UndefinedWarning

#: The metrics of each chapter of the thesis, and whether it takes their logarithms.
CHAPTER_2 = {
    "generation_time": True,
    "keyfitz_entropy": True,
    "progression": False,
    "retrogression": False,
    "recruitment": True,
    "demetrius_entropy": False,
    "net_reproductive_rate": True,
    "age_at_maturity": True,
    "mature_log_ratio": False,
}
CHAPTER_3 = dict.fromkeys(
    [
        "reproduction_gini",
        "age_at_maturity",
        "mortality_sd",
        "recruitment",
        "mature_lifespan",
        "generation_time",
    ],
    True,
)
_AMPLIFYING = ["first_step_amplification", "max_amplification", "amplified_inertia"]
_ATTENUATING = ["first_step_attenuation", "max_attenuation", "attenuated_inertia"]


def life_histories(
    models: Iterable[ipm.MatrixModel], metrics: Sequence[str] | Mapping[str, bool]
) -> pd.DataFrame:
    """A row of `metrics` for each model, with Keyfitz's entropy in the thesis's form.

    ``undefined`` gives the reason for any gap.

    Examples
    --------
    >>> from ipmbook.studies import null_model
    >>> plants = [ipm.MatrixModel([[0, 0], [0.5, s]], [[0, 1], [0, 0]]) for s in (0.5, 0.8)]
    >>> lives = null_model.life_histories(plants, ["net_reproductive_rate"])
    >>> lives.net_reproductive_rate.round(2).tolist()
    [1.0, 2.5]
    """
    rows = []
    with ignored_warnings(UndefinedWarning):
        for model in progress(models, "Life histories"):
            life = ipm.life_history(model, metrics=list(metrics), entropy="continuous")
            rows.append(
                life.to_dict()
                | {"undefined": "; ".join(sorted(set(life.attrs["undefined"].values())))}
            )
    return pd.DataFrame(rows)


def responses(plant: ipm.MatrixModel, birth_sd: float, classes: int | None = None) -> pd.Series:
    """The six metrics and six transient indices of a plant's `matrix`, or of it collapsed.

    Amplification starts from mature plants of size N(1, 0.2), and attenuation from immature ones at
    the size of newborns. The result's ``attrs["undefined"]`` gives the reason for any gap.

    Examples
    --------
    >>> from ipmbook.studies import null_model
    >>> p = dict.fromkeys(null_model.PRIORS, 0.5) | {"growth_sd": 0.1, "birth_sd": 0.1}
    >>> found = null_model.responses(null_model.matrix(p), p["birth_sd"])
    >>> found[["generation_time", "max_amplification"]].round(1).to_dict()
    {'generation_time': 3.7, 'max_amplification': 1.4}
    """
    stage, z = (plant.states.get_level_values(level).to_numpy() for level in ["stage", "z"])
    mature = (stage == "mature") * np.exp(-0.5 * ((z - 1) / 0.2) ** 2)
    young = (stage == "immature") * np.exp(-0.5 * (z / birth_sd) ** 2)
    if classes is not None:
        plant = small = ipm.collapse(plant, classes)
        mature, young = small.classify(mature).to_numpy(), small.classify(young).to_numpy()
    with ignored_warnings(UndefinedWarning):
        life = ipm.life_history(plant, metrics=list(CHAPTER_3))
        up, down = ipm.transients(plant, mature), ipm.transients(plant, young)
    found = life.to_dict() | {k: up[k] for k in _AMPLIFYING} | {k: down[k] for k in _ATTENUATING}
    result, reasons = (
        pd.Series(found),
        life.attrs["undefined"] | up.attrs["undefined"] | down.attrs["undefined"],
    )
    result.attrs["undefined"] = {key: why for key, why in reasons.items() if key in found}
    return result


def transformed(table: pd.DataFrame, logs: Mapping[str, bool] | None = None) -> pd.DataFrame:
    """The columns of `logs`, some as logarithms; by default the transient indices.

    What is infinite, or has no logarithm, becomes missing.

    Examples
    --------
    >>> import pandas as pd
    >>> from ipmbook.studies import null_model
    >>> lives = pd.DataFrame({"recruitment": [10, 0], "progression": [0.2, 0.4]})
    >>> null_model.transformed(lives, {"recruitment": True, "progression": False}).round(2)
       recruitment  progression
    0          2.3          0.2
    1          NaN          0.4
    """
    logs = logs or dict.fromkeys(_AMPLIFYING, True) | dict.fromkeys(_ATTENUATING, False)
    columns = {x: np.log(table[x].where(table[x] > 0)) if logs[x] else table[x] for x in logs}
    return pd.DataFrame(columns).replace([np.inf, -np.inf], np.nan)


def compadre_subset(database: ipm.MatrixDatabase) -> tuple[ipm.MatrixDatabase, pd.DataFrame]:
    """One mean matrix for each species that is like the plant, and the counts after each filter.

    Where a species was studied with several sets of stages, the set with most matrices is used.

    Examples
    --------
    >>> from ipmbook.studies import null_model
    >>> subset, counts = null_model.compadre_subset(ipm.datasets.compadre(source="synthetic"))
    >>> list(counts.columns), counts.index[-1]
    (['matrices', 'species'], 'one mean for each species')
    >>> subset.metadata.SpeciesAccepted.is_unique
    True
    """
    filters = {
        "herbaceous perennials": lambda t: t.OrganismType == "Herbaceous perennial",
        "classified by size alone": lambda t: (
            t.MatrixCriteriaSize.notna()
            & (t.MatrixCriteriaSize != "No")
            & (t.MatrixCriteriaOntogeny == "No")
            & (t.MatrixCriteriaAge == "No")
        ),
        "annual steps": lambda t: t.annual,
        "unmanipulated": lambda t: t.MatrixTreatment == "Unmanipulated",
        "survival apart from reproduction": lambda t: (
            (t.MatrixSplit == "Divided") & (t.missing | ~t.undivided)
        ),
        "no clonal reproduction": lambda t: ~t.clonal,
        "no missing entries": lambda t: ~t.missing,
    }
    steps = {"all": database}
    for label, keep in filters.items():
        steps[label] = database = database.filter(keep)
    means = database.mean("SpeciesAccepted")
    ranked = means.metadata.sort_values("matrices", ascending=False, kind="stable")
    steps["one mean for each species"] = chosen = means.filter(~ranked.SpeciesAccepted.duplicated())
    counts = {label: (len(x), x.metadata.SpeciesAccepted.nunique()) for label, x in steps.items()}
    return chosen, pd.DataFrame.from_dict(counts, "index", columns=["matrices", "species"])

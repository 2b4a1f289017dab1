"""Reads the published Soay sheep and NAO files into tables with the book's column names."""

from pathlib import Path

import numpy as np
import pandas as pd

from ipmbook.io.r_objects import read_labelled


def read_sheep(path: Path) -> pd.DataFrame:
    raw = pd.read_csv(path)
    return pd.DataFrame(
        {
            "id": raw["id"],
            "year": raw["sheep.yr"],
            "age": raw["age"] - 1,
            "z": np.log(raw["wt"]),
            "survived": raw["surv"],
            "z_next": np.log(raw["wtt1"]),
            "reproduced": raw["rec"].clip(upper=1),
            "z_offspring": np.log(raw["mean.off.mass"]),
            "N": raw["pop.size"],
        }
    )


def read_soay(path: Path) -> dict[str, pd.DataFrame]:
    tables = read_labelled(path)
    raw = tables["demogData"].rename(columns=str).reset_index(drop=True)
    raw = raw.assign(idF=raw["idF"].astype(str).astype(int)).astype(float)
    fate = raw["isSurv"].where(raw["knowFate"] == 1)
    # The file marks an unknown fate as survival, so these keep all that are not known to be dead.
    reproduced = raw["isReprop1"].where(raw["isSurv"] == 1)
    z_next = raw["capWgtp1"].where(raw["isSurv"] == 1)
    ewes = pd.DataFrame(
        {
            "id": raw["idF"],
            "year": raw["obsY"],
            "age": raw["ageY"],
            "z": raw["capWgt"],
            "survived": fate,
            "z_next": z_next,
            "reproduced": reproduced,
            "twinned": raw["isTwnp1"].where(reproduced == 1),
            "N": raw["NtF"],
        }
    )[raw["ageY"] >= 0]
    # The file's own capWgtMum is from the August after the birth: too late to predict it.
    births = pd.DataFrame(
        {
            "id": raw["idF"],
            "mother": raw["idMum"],
            "year": raw["obsY"] - 1,
            "weaned": fate,
            "z_lamb": z_next,
        }
    )[raw["ageY"] < 0]
    yearly = tables["annualData"].rename(columns=str).reset_index(drop=True)
    names = {"obsY": "year", "NtF": "N", "NtFLm": "lambs", "NtFYr": "yearlings", "NtFAd": "adults"}
    return soay_tables(ewes, births, yearly[list(names)].rename(columns=names).astype(int))


def soay_tables(
    ewes: pd.DataFrame, births: pd.DataFrame, counts: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    """The finished tables, real or synthetic: masses in kg, and each lamb beside her mother."""
    ewes = ewes.astype({"id": int, "year": int, "age": int, "N": float}).assign(
        stage=np.where(ewes["age"] == 0, "lamb", "ewe"),
        mass=np.exp(ewes["z"]),
        mass_next=np.exp(ewes["z_next"]),
        litter=1 + ewes["twinned"],
    )
    mothers = ewes[["id", "year", "age", "stage", "z", "mass", "N"]].rename(
        columns={"id": "mother"}
    )
    lambs = births.dropna(subset="mother").astype({"id": int, "mother": int, "year": int})
    lambs = lambs.merge(mothers, on=["mother", "year"]).assign(lamb_mass=lambda t: np.exp(t.z_lamb))
    order = ["year", "id"]
    return {
        "soay": ewes.sort_values(order, ignore_index=True),
        "soay_lambs": lambs.sort_values(order, ignore_index=True),
        "soay_counts": counts,
    }


def read_nao(path: Path) -> pd.DataFrame:
    months = pd.read_csv(path, sep=r"\s+", header=None, index_col=0, na_values=["-99.99"])
    winter = (months[12] + months[[1, 2, 3]].sum(axis=1, skipna=False).shift(-1)) / 4
    return winter.dropna().rename("nao").rename_axis("year").reset_index()

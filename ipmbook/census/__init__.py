"""Checks field records, and turns them into the transitions that the fit functions take.

Long records have a row for each individual and census. Wide ones have a row for each individual.
"""

from pathlib import Path

from ipmbook.census.long import from_long, summary
from ipmbook.census.problems import check
from ipmbook.census.wide import from_wide
from ipmbook.io.folders import bundled

__all__ = ["check", "from_long", "from_wide", "summary", "template"]


def template() -> Path:
    r"""A small, made-up file of long records to copy the layout from.

    Examples
    --------
    >>> print(*ipm.census.template().read_text(encoding="utf-8").splitlines()[:3], sep="\n")
    id,site,year,size,alive,flowered,seeds
    007,Côte,2021,12.5,1,0,0
    007,Côte,2022,18.25,1,1,1240
    """
    return bundled("census_template.csv")

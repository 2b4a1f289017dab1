"""Checks field records, and turns them into the transitions that the fit functions take.

Long records have a row for each individual and census. Wide ones have a row for each individual.
"""

from pathlib import Path

from ipmbook.census.long import check, from_long, summary
from ipmbook.census.wide import from_wide
from ipmbook.io.folders import bundled

__all__ = ["check", "from_long", "from_wide", "summary", "template"]


def template() -> Path:
    """A small, made-up file of long records to copy the layout from."""
    return bundled("census_template.csv")

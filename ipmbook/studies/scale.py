"""How large the book's simulations are."""

import os

from ipmbook._checks import one_of


def size(default: int, paper: int) -> int:
    """A number of draws or replicates: the paper's if ``IPMBOOK_SCALE=paper``, else the default."""
    scale = os.environ.get("IPMBOOK_SCALE") or "default"
    return paper if one_of(scale, ["default", "paper"], "IPMBOOK_SCALE") == "paper" else default

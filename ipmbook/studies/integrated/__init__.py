"""Integrated integral projection models: the studies of Plard et al. (2019).

`passerine` is the simulation study, and `swallows` the application.
"""

from ipmbook.studies.integrated import passerine, swallows

__all__ = ["passerine", "swallows"]

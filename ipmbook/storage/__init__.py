"""Models, fits and results as files that hold only data.

`book/how-to/saving.md` gives the format.
"""

from ipmbook.storage.archive import load, save

__all__ = ["load", "save"]

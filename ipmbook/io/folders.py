"""Where the package keeps files of its own."""

from pathlib import Path

import platformdirs


def bundled(name: str) -> Path:
    """A file of the repository's ``data`` folder, which a wheel carries beside this module."""
    installed = Path(__file__).with_name("data")
    return (installed if installed.is_dir() else Path(__file__).parents[2] / "data") / name


def user_cache() -> Path:
    return platformdirs.user_cache_path("ipmbook")

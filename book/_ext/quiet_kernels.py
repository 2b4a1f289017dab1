"""Keeps progress bars out of the built pages. Kernels inherit the build's environment."""

import os

from sphinx.application import Sphinx


def setup(app: Sphinx) -> dict[str, bool]:
    os.environ["TQDM_DISABLE"] = "1"
    return {"parallel_read_safe": True}

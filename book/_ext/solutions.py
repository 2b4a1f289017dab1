"""Folds a cell tagged `solution` into the words that explain it, which stand just before it."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging

LOGGER = logging.getLogger(__name__)


def fold(app: Sphinx, doctree: nodes.document) -> None:
    for cell in list(doctree.findall(nodes.container)):
        if "tag_solution" in cell["classes"]:
            words = cell.previous_sibling()
            if words is None or "solution" not in words["classes"]:
                LOGGER.warning("A solution's code must follow its explanation.", location=cell)
                continue
            cell.parent.remove(cell)
            words.append(cell)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("doctree-read", fold)
    return {"parallel_read_safe": True}

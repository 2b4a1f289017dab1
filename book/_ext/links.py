"""Links each of the package's names in a page's prose to its entry in the reference.

The name is plain code in the page's source, and so in its notebook. sphinx-codeautolink does the
same for the cells, and lists in each entry the pages that call it.
"""

import re
from collections.abc import Container

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util.nodes import make_refnode

NAME = re.compile(r"(?:ipm\.)?([A-Za-z][\w.]*)(?:\(.*\))?", re.S)
UNLINKED = (nodes.reference, nodes.title)


def entry(code: str, entries: Container[str]) -> str | None:
    """`fit_rate`, `ipm.plot.kernel(sheep)` and `posterior.map` each name one."""
    if not (found := NAME.fullmatch(code)):
        return None
    owner, dot, member = found[1].partition(".")
    guesses = [found[1], f"errors.{found[1]}", f"studies.{found[1]}"]
    guesses += [f"studies.integrated.{found[1]}", f"{owner.capitalize()}.{member}"] * bool(dot)
    return next((f"ipmbook.{x}" for x in guesses if f"ipmbook.{x}" in entries), None)


class LinkNames(SphinxPostTransform):
    default_priority = 20  # after Sphinx has made its own references

    def run(self) -> None:
        entries = self.env.get_domain("py").objects
        for code in list(self.document.findall(nodes.literal)):
            name = entry(code.astext(), entries)
            if name and not isinstance(code.parent, UNLINKED):
                page, place = entries[name].docname, entries[name].node_id
                code.replace_self(
                    make_refnode(self.app.builder, self.env.docname, page, place, code.deepcopy())
                )


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_post_transform(LinkNames)
    return {"parallel_read_safe": True}

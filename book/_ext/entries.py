"""Mends the entries that autodoc and viewcode write for the reference."""

import pkgutil

from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer


def find_inherited(app: Sphinx, module: str, name: str) -> None:
    """Files a method's lines under the class that inherits it, which is where viewcode looks."""
    try:
        method = pkgutil.resolve_name(f"{module}:{name}")
        tags = ModuleAnalyzer.for_module(method.__module__).find_tags() if "." in name else {}
        tags.setdefault(name, tags[method.__qualname__])
    except (AttributeError, KeyError):  # It is no method.
        pass


def skip_tuple_field(app: Sphinx, kind: str, name: str, member: object, *_: object) -> bool | None:
    """A named tuple's docstring describes its fields. Their own say only which comes first."""
    return (member.__doc__ or "").startswith("Alias for field number") or None


def setup(app: Sphinx) -> dict[str, bool]:
    app.setup_extension("sphinx.ext.autodoc")
    app.setup_extension("sphinx.ext.viewcode")
    app.connect("autodoc-skip-member", skip_tuple_field)
    app.connect("viewcode-follow-imported", find_inherited)
    return {"parallel_read_safe": True}

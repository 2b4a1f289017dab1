"""MyST's roles and directives as the plain Markdown that every Jupyter, and Colab, shows."""

import codecs
import html
import re
import textwrap
from collections.abc import Callable, Mapping

import latexcodec  # noqa: F401  It registers the codec.
from pybtex.database import Entry

Roles = Mapping[str, Callable[[str], str]]

FENCE = re.compile(
    r"^(?P<fence>`{3,}|:{3,})(?:\{(?P<kind>[\w:-]+)\})?(?P<title>[^\n]*)\n"
    r"(?P<options>(?::\w[\w-]*:[^\n]*\n)*)(?P<body>.*?)^(?P=fence)$",
    re.M | re.S,
)
ROLE = re.compile(r"\{([a-z:]+)\}`([^`]+)`")
TARGET = re.compile(r"^\([\w-]+\)=\n", re.M)
LINK_TO_TARGET = re.compile(r"\[([^\]]+)\]\(#[\w-]+\)")
DISPLAYED = re.compile(r"\$\$.+?\$\$", re.S)
NOTICES = {"admonition", "note", "tip", "warning", "important", "seealso"}


def folded(title: str, body: str) -> str:
    return f"<details>\n<summary><b>{html.escape(title)}</b></summary>\n\n{body}\n\n</details>"


def _no_plain_form(markup: str) -> ValueError:
    return ValueError(f"A notebook has no plain form for {markup}. Add one in {__name__}.py.")


def _inline(text: str, roles: Roles) -> str:
    def fill(found: re.Match[str]) -> str:
        if found[1] not in roles:
            raise _no_plain_form(found[0])
        return roles[found[1]](" ".join(found[2].split()))

    return ROLE.sub(fill, LINK_TO_TARGET.sub(r"\1", TARGET.sub("", text)))


def _block(found: re.Match[str], roles: Roles) -> str:
    if found["kind"] is None:
        return found[0]
    if found["kind"] == "claims":
        return "*The table of published figures is gathered from several pages, in the built book.*"
    if found["kind"] not in NOTICES:
        raise _no_plain_form(f"{{{found['kind']}}}")
    title = _inline(found["title"].strip(), roles) or found["kind"].capitalize()
    body = plain(found["body"].strip(), roles)
    if "dropdown" in found["options"]:
        return folded(title, body)
    # Jupyter takes out mathematics first, and with it any ">" that begins one of its lines.
    body = DISPLAYED.sub(lambda x: " ".join(x[0].split()), body)
    return textwrap.indent(f"**{title}**\n\n{body}", "> ", lambda line: True)


def plain(markdown: str, roles: Roles) -> str:
    """`roles` give the text of each role from its content. Anything unknown is an error."""
    pieces, start = [], 0
    for found in FENCE.finditer(markdown):
        pieces += [_inline(markdown[start : found.start()], roles), _block(found, roles)]
        start = found.end()
    return "".join([*pieces, _inline(markdown[start:], roles)])


def _text(latex: str) -> str:
    return re.sub("[{}]", "", codecs.decode(latex, "ulatex") if "\\" in latex else latex)


def _surnames(entry: Entry) -> list[str]:
    return [_text(" ".join(x.prelast_names + x.last_names)) for x in entry.persons["author"]]


def authors(entry: Entry) -> str:
    names = _surnames(entry)
    return f"{names[0]} et al." if len(names) > 2 or "others" in names else " and ".join(names)


def reference(entry: Entry) -> str:
    """A line for a list of works."""
    fields = {key.lower(): _text(value) for key, value in entry.fields.items()}
    names = ", ".join(_surnames(entry)).replace(", others", " et al.")
    place = next((fields[x] for x in ["journal", "publisher", "school"] if x in fields), "")
    where = [f"*{place}*" if place else "", fields.get("volume"), fields.get("pages")]
    link = f"https://doi.org/{entry.fields['doi']}" if "doi" in fields else entry.fields.get("url")
    parts = [f"{names} ({fields['year']})", fields["title"], ", ".join(filter(None, where))]
    line = " ".join(x if x.endswith("?") else f"{x}." for x in parts if x).replace("--", "\u2013")
    return f"{line} <{link}>" if link else line

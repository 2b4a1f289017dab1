"""Tables that the build fills in from the other pages: their claims, and what they cost to run."""

import csv
import json
import math
import re
import string
from collections import Counter, defaultdict
from pathlib import Path

from docutils import nodes
from run_pages import results_folder
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.docutils import SphinxDirective

VERDICTS = ["agrees", "differs", "inconclusive", "not shown", "not tested"]
COLUMNS = [
    "page",
    "where",
    "quantity",
    "published",
    "ours",
    "lower",
    "upper",
    "uncertainty",
    "published_se",
    "data",
    "verdict",
    "note",
]


def _pages(env: BuildEnvironment) -> list[dict]:
    """In the order of the contents."""
    found = [json.loads(x.read_text("utf-8")) for x in results_folder(env).glob("*.json")]
    order = [name for doc in env.config.external_site_map.values() for name in doc.child_files()]
    return sorted((x for x in found if x["page"] in order), key=lambda x: order.index(x["page"]))


def _table(head: list[str], rows: list[list]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def _plain(text: str) -> str:
    """Markdown takes a backslash before ASCII punctuation, and prints one before anything else."""
    return re.sub(f"([{re.escape(string.punctuation)}])", r"\\\1", text)


def _ours(claim: dict) -> str:
    """To the second digit of the interval's width."""
    if claim["ours"] is None:
        return ""
    lower, upper = claim["limits"] or (0, 0)
    if lower == upper:
        return f"{claim['ours']:.3g}"
    digits = max(0, 1 - math.floor(math.log10(upper - lower)))
    return "{:.{n}f} ({:.{n}f}, {:.{n}f})".format(claim["ours"], lower, upper, n=digits)


def _section(page: dict, readings: list[dict]) -> str:
    """`readings` are the same figures by other choices, which the tally leaves out."""
    claims = page["claims"]
    counts = Counter(sorted((x["verdict"] for x in claims), key=VERDICTS.index))
    rows = [
        [
            *map(_plain, [x["where"], x["quantity"], x["published"], _ours(x)]),
            x["data"],
            f"**{x['verdict']}**" if x["verdict"] == "differs" else x["verdict"],
        ]
        for x in claims
    ]
    kinds = "; ".join(dict.fromkeys(x["uncertainty"] for x in claims if x["limits"]))
    head = ["In the paper", "Quantity", "Published", "Ours", "Data", "Verdict"]
    if any(x["published_se"] for x in claims):
        head.append("The paper's standard error")
        rows = [[*row, f"{x['published_se']:.2g}"] for row, x in zip(rows, claims, strict=True)]
    if others := {x["quantity"]: f"{_ours(x)}, {x['verdict']}" for x in readings}:
        head.append("Its own reading†")
        rows = [[*row, others[x["quantity"]]] for row, x in zip(rows, claims, strict=True)]
    table = _table(head, rows)
    return (
        f"From {{doc}}`/{page['page']}`: {', '.join(f'{x}, {n}' for x, n in counts.items())}.\n\n"
        f":::{{admonition}} The figures\n:class: dropdown figures\n\n"
        f"{f'Our limits: {_plain(kinds)}.' if kinds else ''}\n\n{table}:::\n"
    )


class Filled(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        self.env.note_reread()
        return self.parse_text_to_nodes(self.markdown(_pages(self.env)))


class Claims(Filled):
    """Those of the pages whose checks report to this one."""

    def markdown(self, pages: list[dict]) -> str:
        own = Path(self.env.docname).name
        pages = [page for page in pages if page["audit"] == own]
        readings = [x for page in pages for x in page["readings"]]
        return "\n".join(_section(page, readings) for page in pages if page["claims"])


class Tally(Filled):
    def markdown(self, pages: list[dict]) -> str:
        counts: dict[str, Counter] = defaultdict(Counter)
        for page in (page for page in pages if page["claims"]):
            counts[f"{{doc}}`{page['audit']}`"].update(x["verdict"] for x in page["claims"])
        counts["All"] = sum(counts.values(), Counter())
        rows = [[name, *(count[x] for x in VERDICTS)] for name, count in counts.items()]
        link = '<p><a href="../../reproduction.csv" download>All the figures, as CSV</a></p>\n'
        return "\n".join([_table(["Paper", *VERDICTS], rows), link])


class Costs(Filled):
    def markdown(self, pages: list[dict]) -> str:
        rows = [
            [f"{{doc}}`/{page['page']}`", f"{page['seconds']:.0f}", f"{page['megabytes']:,.0f}"]
            for page in pages
        ]
        return _table(["Page", "Seconds", "Peak MB"], rows)


def write_csv(app: Sphinx, error: Exception | None) -> None:
    if error:
        return
    with Path(app.outdir, "reproduction.csv").open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.DictWriter(file, COLUMNS, extrasaction="ignore")
        writer.writeheader()
        for page in _pages(app.env):
            for claim in page["claims"]:
                lower, upper = claim["limits"] or (None, None)
                writer.writerow(claim | {"page": page["page"], "lower": lower, "upper": upper})


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("claims", Claims)
    app.add_directive("tally", Tally)
    app.add_directive("page-costs", Costs)
    app.connect("build-finished", write_csv)
    return {"parallel_read_safe": True}

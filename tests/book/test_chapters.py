"""The shape that every numbered chapter keeps."""

import re
from pathlib import Path

import jupytext
import nbformat
import pytest
import yaml
from links import entry
from notebooks import chapters
from run_pages import show_warnings

ROOT = Path(__file__).parents[2]
PARTS = [
    [ROOT / f"{chapter['file']}.md" for chapter in part["chapters"]]
    for part in yaml.safe_load((ROOT / "_toc.yml").read_text(encoding="utf-8"))["parts"]
    if part.get("numbered")
]


@pytest.mark.parametrize("path", [x for part in PARTS for x in part], ids=lambda x: x.stem)
def test_a_chapter_has_its_equations_diagram_summary_and_solutions(path):
    text = path.read_text(encoding="utf-8")
    assert text.count("$$") >= 2
    assert "plot.life_cycle(" in text or "fig-ewes-year" in text
    assert text.index("\n## Summary\n") < text.index("**Further reading.**") < text.index("## Exer")
    assert text.count(":class: exercise") == text.count(":class: dropdown solution") >= 2
    assert "counterpart" not in text


@pytest.mark.parametrize("part", PARTS, ids=lambda part: part[0].parent.name)
def test_a_part_ends_with_the_readers_own_data(part):
    last = re.findall(r"\{admonition\} Exercise.*", part[-1].read_text(encoding="utf-8"))[-1]
    assert last.endswith("your own data")


@pytest.mark.parametrize("name", chapters())
def test_no_visible_cell_keeps_house_or_asks_which_data_it_has(name):
    for cell in jupytext.read(chapters()[name]).cells:
        if cell.cell_type == "code" and "hide-input" not in cell.metadata.get("tags", []):
            assert not re.search(r"warnings\.|threadpool|source [=!]= .(real|synth)", cell.source)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("fit_rate", "fit_rate"),
        ("ipm.plot.rate(fit, by='year')", "plot.rate"),
        ("posterior.map", "Posterior.map"),
        ("null_model.pca", "studies.null_model.pca"),
        ("rate", None),
        ("fit_rate + 1", None),
    ],
)
def test_a_name_in_prose_finds_its_entry(code, expected):
    names = ["fit_rate", "plot.rate", "Posterior.map", "studies.null_model.pca"]
    assert entry(code, {f"ipmbook.{x}" for x in names}) == (expected and f"ipmbook.{expected}")


@pytest.mark.parametrize(("kind", "is_shown"), [("FitWarning", True), ("FutureWarning", False)])
def test_only_the_packages_warnings_become_notices(kind, is_shown):
    said = f"/tmp/cell.py:3: {kind}: x < 1\n  fit()\n"
    cell = nbformat.v4.new_code_cell()
    cell.outputs = [nbformat.v4.new_output("stream", name="stderr", text=said)]
    show_warnings(cell)
    (output,) = cell.outputs
    assert (output.output_type == "display_data") == is_shown
    assert ("x &lt; 1" in str(output) and "/tmp" not in str(output)) == is_shown

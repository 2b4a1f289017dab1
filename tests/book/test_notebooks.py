import importlib.util
import os
import re
import subprocess
import sys
from importlib.metadata import version

import jupytext
import pytest
from addresses import Repository
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from notebooks import chapters, for_reader, is_solution, pages
from sentences import checks_of

import ipmbook as ipm

HOME = Repository("github.com", "owner/book", "main")


def text(notebook, kind):
    return "\n".join(cell.source for cell in notebook.cells if cell.cell_type == kind)


@pytest.mark.parametrize("name", chapters())
def test_a_reader_gets_the_page_and_none_of_the_machinery(name):
    page = jupytext.read(chapters()[name])
    notebook = for_reader(page, "colab", HOME)
    prose, code = text(notebook, "markdown"), text(notebook, "code")
    assert re.findall(r"\{[a-z:-]+\}`|(?:```|:::)\{.*|^:\w+:|^\(.*\)=", prose, re.M) == []
    assert re.findall(r"myst|glue|\bsays\(|\bClaim\b|^\s*assert ", code, re.M) == []
    assert '"ipmbook[notebooks] @ git+https://github.com/owner/book.git@main"' in code
    for cell in page.cells:
        if is_solution(cell):
            assert cell.source not in code and f"{cell.source}\n```\n\n</details>" in prose
        elif cell.cell_type == "code":
            assert cell.source in code
            caption = cell.metadata.get("mystnb", {}).get("figure", {}).get("caption", "")
            assert caption in prose
    works = set(re.findall(r"\{cite:[tp]\}`(\w+)`", text(page, "markdown")))
    assert len(prose.partition("## References")[2].split("\n- ")) - 1 == len(works)


def test_every_file_of_checks_has_its_page():
    files = pages()["index"].parent.rglob("checks/*.py")
    assert set() < set(files) <= set(map(checks_of, chapters().values()))


def test_links_lead_to_notebooks_where_there_are_any():
    page = new_notebook(
        cells=[new_markdown_cell("{doc}`deer <../heterogeneity/roe-deer>`, {doc}`glossary`")]
    )
    found = {x: for_reader(page, x, HOME).cells[-1].source for x in ["binder", "colab", "download"]}
    assert found == {
        "binder": "[deer](roe-deer.ipynb), *Notation and glossary*",
        "colab": f"[deer]({HOME.colab('roe-deer')}), *Notation and glossary*",
        "download": "deer, *Notation and glossary*",
    }


def test_a_solution_is_folded_with_its_words_after_a_place_to_answer():
    words = "Why?\n\n```{admonition} Solution\n:class: dropdown solution\nBecause.\n```"
    cells = [new_markdown_cell(words), new_code_cell("1 + 1", metadata={"tags": ["solution"]})]
    assert [x.source for x in for_reader(new_notebook(cells=cells), "binder", None).cells] == [
        "Why?",
        "# Your answer",
        "<details>\n<summary><b>Solution</b></summary>\n\nBecause.\n\n"
        "```python\n1 + 1\n```\n\n</details>",
    ]


def test_a_hidden_cell_is_refused():
    page = new_notebook(cells=[new_code_cell("x = 1", metadata={"tags": ["remove-cell"]})])
    with pytest.raises(ValueError, match="Checks go in book/checks"):
        for_reader(page, "binder", None)


@pytest.mark.parametrize("home", [HOME, None])
def test_the_first_cell_fetches_the_pages_data_and_reports_a_failure(
    home, monkeypatch, tmp_path, capsys
):
    def offline(files):
        raise ipm.errors.DataError(f"Could not download {files}")

    monkeypatch.setenv("IPMBOOK_DATA", str(tmp_path))
    monkeypatch.setattr(ipm.datasets, "download", offline)
    page = jupytext.read(chapters()["integrated-swallows"])
    first = for_reader(page, "download", home).cells[0].source
    assert ("install(missing)" in first) == bool(home)
    exec(first, {})
    assert capsys.readouterr().out == "Could not download ['swallow.rda']\n"
    assert for_reader(page, "binder", home).cells[0].source.startswith("# Barn swallows")


def test_a_mirror_that_is_named_for_the_build_goes_into_the_notebooks(monkeypatch):
    monkeypatch.setenv("IPMBOOK_MIRROR", "https://example.org/data")
    page = jupytext.read(chapters()["integrated-swallows"])
    first, mirrors = for_reader(page, "download", HOME).cells[0].source, []
    monkeypatch.delenv("IPMBOOK_MIRROR")
    monkeypatch.setattr(
        ipm.datasets, "download", lambda files: mirrors.append(os.environ["IPMBOOK_MIRROR"])
    )
    exec(first, {})
    assert mirrors == ["https://example.org/data"]


@pytest.fixture
def first_cell(monkeypatch):
    """Runs it without some modules, and with a stand-in for pip. Gives pip's pins and packages."""

    def run(absent, status=0, stdout="", stderr=""):
        def pip(command, **options):
            file, *packages = command[command.index("--constraint") + 1 :]
            asked.append((file.read_text().splitlines(), packages))
            return subprocess.CompletedProcess(command, status, stdout, stderr)

        asked = []
        monkeypatch.setattr(subprocess, "run", pip)
        monkeypatch.setattr(importlib.util, "find_spec", lambda name: name not in absent)
        exec(for_reader(new_notebook(), "colab", HOME).cells[0].source, {})
        return asked

    return run


def test_the_first_cell_holds_every_loaded_library_and_no_other(first_cell, monkeypatch):
    monkeypatch.delitem(sys.modules, "openpyxl", raising=False)
    ((pins, packages),) = first_cell(absent=["ipmbook"])
    assert {f"{x}=={version(x)}" for x in ["numpy", "python-dateutil", "PyYAML"]} <= set(pins)
    assert not [x for x in pins if x.startswith("openpyxl")]
    assert packages == [HOME.requirement]


def test_the_first_cell_leaves_an_installed_package_alone(first_cell):
    assert first_cell(absent=[]) == []
    assert first_cell(absent=["sklearn"])[0][1] == ["scikit-learn"]


def test_the_first_cell_stops_if_pip_fails(first_cell):
    conflict = "Collecting x\nThe conflict is caused by: jax==0.7.2\nTo fix this, loosen it"
    with pytest.raises(ImportError, match="(?s)Restart the kernel.*caused by: jax==0.7.2\n$"):
        first_cell(["ipmbook"], 1, conflict, "ERROR: ResolutionImpossible")
    with pytest.raises(ImportError, match="Cannot find command 'git'"):
        first_cell(["ipmbook"], 1, "", "ERROR: Cannot find command 'git'")

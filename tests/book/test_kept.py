import kept
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output


def page(code, words=""):
    return new_notebook(cells=[new_markdown_cell(words), new_code_cell(code)])


@pytest.mark.parametrize("has_data", [False, True])
def test_a_run_outlasts_new_words_but_not_new_code_or_its_data(has_data, tmp_path, monkeypatch):
    monkeypatch.setenv("IPMBOOK_CHECKPOINTS", str(tmp_path))
    monkeypatch.setattr(kept, "_data", lambda: ["sheep"])
    path, ran, result = tmp_path / "part/deer.md", page("print(1)"), {"has_data": has_data}
    ran.cells[1].outputs = [new_output("stream", text="1")]
    kept.keep(ran, result, kept.places(path, ran))

    def found(notebook):
        return kept.fill(notebook, kept.places(path, notebook))

    assert found(reworded := page("print(1)", "New words.")) == result
    assert reworded.cells[1].outputs[0].text == "1"
    assert found(page("print(2)")) is None
    monkeypatch.setattr(kept, "_data", list)
    assert found(page("print(1)")) == (None if has_data else result)

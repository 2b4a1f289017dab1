import pytest
from plain_markdown import authors, plain, reference
from pybtex.database import parse_string


def entry(fields):
    return parse_string(f"@article{{key, {fields}}}", "bibtex").entries["key"]


def test_a_notice_becomes_a_quotation_and_code_is_left_alone():
    code = "```python\nx = '{doc}`a`'\n```"
    written = (
        "(here)=\n## Sheep\n\n````{admonition} Take care\n:class: note\n"
        f"See {{doc}}`a\nb` [below](#here).\n\n$$\nx^2\n$$\n\n{code}\n````\n\n{code}"
    )
    assert plain(written, {"doc": {"a b": r"A \1"}.get}) == (
        "## Sheep\n\n> **Take care**\n> \n> See A \\1 below.\n> \n> $$ x^2 $$\n> \n"
        f"> ```python\n> x = '{{doc}}`a`'\n> ```\n\n{code}"
    )


def test_a_dropdown_stays_folded():
    assert plain(":::{admonition} Why <b>?\n:class: dropdown\nBecause.\n:::", {}) == (
        "<details>\n<summary><b>Why &lt;b&gt;?</b></summary>\n\nBecause.\n\n</details>"
    )


@pytest.mark.parametrize("markup", ["It is {glue:text}`rate`.", "```{tab-set}\nx\n```"])
def test_markup_with_no_plain_form_is_refused(markup):
    with pytest.raises(ValueError, match="no plain form for .(glue|tab-set)"):
        plain(markup, {})


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("Coulson, Tim", "Coulson"),
        ("King, Ruth and {de Valpine}, Perry", "King and de Valpine"),
        ("Ellner, S. P. and Childs, D. Z. and Rees, M.", "Ellner et al."),
        ("Salguero-Gómez, R. and others", "Salguero-Gómez et al."),
        (r"K{\'e}ry, M.", "Kéry"),
    ],
)
def test_authors_are_named_as_on_the_page(names, expected):
    assert authors(entry(f"author = {{{names}}}")) == expected


def test_a_reference_has_what_is_needed_to_find_it():
    fields = "author={A, B and C, D}, title={An {IPM}?}, journal={J}, year=2001, pages={1--9}"
    assert reference(entry(f"{fields}, volume=3, doi={{10.1/a--b}}")) == (
        "A, C (2001). An IPM? *J*, 3, 1\u20139. <https://doi.org/10.1/a--b>"
    )

import base64
import io
import re

import matplotlib.pyplot as plt
import pytest

import ipmbook as ipm


def grey(level):
    return plt.figure(figsize=(0.2, 0.2), facecolor=str(level))


def test_each_value_has_its_own_frame_and_only_the_start_shows():
    markup = str(ipm.plot.slider(grey, [0.0, 0.1 + 0.2, 1.0], "grey", start=0.3))
    frames = re.findall(r'base64,([^"]+)" data-value="([^"]+)".*?display: (\w+)', markup)
    levels = [plt.imread(io.BytesIO(base64.b64decode(x)))[0, 0, 0] for x, *_ in frames]
    assert levels == pytest.approx([0, 0.3, 1], abs=0.01)
    assert [rest for _, *rest in frames] == [["0", "none"], ["0.3", "block"], ["1", "none"]]
    assert 'max="2" value="1"' in markup


def test_its_figures_are_closed_and_its_words_stay_text():
    before, words = plt.get_fignums(), '"><b>'
    shown = ipm.plot.slider(lambda _: grey(0).add_subplot(), [words, 2], words, alt=words)
    assert "<b>" not in shown._repr_html_() and plt.get_fignums() == before


@pytest.mark.parametrize(
    ("draw", "values", "start", "message"),
    [
        (grey, [1], None, "at least two values"),
        (grey, "1:10", None, "values must be a list"),
        (grey, 5, None, "values must be a list"),
        (grey, [0, 1], 0.5, "not among the values"),
        (lambda _: None, [0, 1], None, "must return its Figure or Axes"),
    ],
)
def test_a_mistake_is_named(draw, values, start, message):
    with pytest.raises(ipm.errors.ModelError, match=message):
        ipm.plot.slider(draw, values, "x", start=start)

"""Event-study figures and the power plot."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from panels import fit, make

from didinfer import DiDError
from didinfer.reporting import plots

FRAME = pd.DataFrame(
    {"estimate": [0.1, 0.0, 1.0, 1.5, 2.0], "n_treated": [3, 7, 7, 6, 1]}, [-3, -2, 0, 1, 2]
).assign(
    lower=lambda f: f.estimate - 1,
    upper=lambda f: f.estimate + 1,
    band_lower=lambda f: f.estimate - 1.5,
    band_upper=lambda f: f.estimate + 1.5,
)


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.canvas.draw()


def draw(ax, frame=FRAME, **options):
    return plots.event_study(ax, frame, "95%", "y", -1, **options)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_second_study_is_offset_and_both_stay_in_view(ax):
    draw(draw(ax, label="A"), FRAME + 10, label="B", c="red")
    first, second = (line for line in ax.lines if line.get_label() in ("A", "B"))
    np.testing.assert_allclose(first.get_xdata(), FRAME.index - 0.125)
    np.testing.assert_allclose(second.get_xdata(), FRAME.index + 0.125)
    assert (second.get_color(), second.get_marker() != first.get_marker()) == ("red", True)
    assert ax.get_ylim()[0] < -1.5 < 13.5 < ax.get_ylim()[1]
    assert legend(ax) == ["A", "B", "95% interval", "95% uniform band"]
    ax.clear()
    assert legend(draw(ax, band=False)) == ["Estimate", "95% interval"]


@pytest.mark.parametrize("end", [500, np.inf])
def test_one_wide_interval_is_cut_with_an_arrow(ax, end):
    frame = FRAME.copy()
    frame.loc[2, ["upper", "band_upper"]] = end
    frame.loc[-3, ["lower", "upper", "band_lower", "band_upper"]] = np.nan
    draw(ax, frame)
    assert ax.get_ylim()[1] < 4
    assert [list(line.get_xdata()) for line in ax.lines if line.get_marker() == "^"] == [[2]]
    assert [text.get_text() for text in ax.texts] == [*"37761", "Treated clusters"]


def test_a_bad_style_is_refused_before_anything_is_drawn(ax):
    with pytest.raises(DiDError, match="colr"):
        draw(ax, colr="red")
    assert not ax.lines


def test_the_power_plot_marks_the_methods_that_over_reject(ax):
    placebo = fit(make(units=30)).placebo(["cluster", "ct"], reps=40, effect=1.0, dates="random")
    assert legend(placebo.plot("power", ax)) == ["cluster (over-rejects)", "ct"]

import pytest

from reports.certificate import drawing_ahead, plots
from reports.record import Chart, Section, Series


def chart(title):
    return Chart(title=title, x_label="mm", y_label="µV", series=[Series(label="a", x=[0, 1], y=[1, None])])


def test_a_plot_drawn_ahead_is_the_one_that_would_be_drawn_here_and_serves_no_other(monkeypatch):
    monkeypatch.setattr(drawing_ahead, "_FINISH_S", 120)
    section = Section(procedure="p", title="P", method="", fixture="", exhibits=[chart("Level")])
    with drawing_ahead.drawing_ahead(lambda: [section]):
        here = plots.svg(chart("Level"))
    monkeypatch.setattr(plots, "svg", lambda _: "drawn late")
    assert drawing_ahead.svg(chart("Phase")) == "drawn late"
    assert drawing_ahead.svg(chart("Level")) == here


@pytest.mark.parametrize("program", ["no-such-python", "false"])
def test_plots_are_still_drawn_if_the_second_process_fails(monkeypatch, program):
    monkeypatch.setattr("sys.executable", program)
    section = Section(procedure="p", title="P", method="", fixture="", exhibits=[chart("Level")])
    with drawing_ahead.drawing_ahead(lambda: [section]):
        pass
    assert drawing_ahead.svg(chart("Level")).startswith("<svg")

from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import pytest

from reports.certificate import plots
from reports.errors import NotUsable
from reports.record import Chart, HeatMap, Mark, Series, Table
from tests.reports.samples import exhibits

AXES = {"title": "t", "x_label": "x", "y_label": "y"}


def texts(exhibit):
    root = ElementTree.fromstring(plots.svg(exhibit))
    return [each.text.strip() for each in root.iter("{http://www.w3.org/2000/svg}text") if each.text]


def test_text_is_never_markup_or_mathematics():
    odd = r"_$\oops$ <b>&試"
    series = [Series(label=odd, x=[0, 1], y=[0, 1]), Series(label="b", x=[0, 1], y=[1, None])]
    marks = [Mark(axis="x", at=0.5, label=odd)]
    chart = Chart(
        title=odd, x_label=odd, y_label=odd, note=odd, series=series, marks=marks, y_names=[odd, "\0"]
    )
    found = texts(chart)
    assert found.count(odd) == 7
    assert "[U+0000]" in found


def test_a_limit_beyond_the_data_is_in_view():
    series = [Series(label="", x=[0, 1], y=[0.1, 0.2])]
    assert "1000" in texts(Chart(**AXES, series=series, marks=[Mark(axis="y", at=1000, limit=True)]))


@pytest.mark.parametrize(
    "exhibit",
    [
        Chart(**AXES, series=[]),
        Chart(**AXES, series=[Series(label="", x=[1, 2, 3], y=[0, None])], y_log=True),
        HeatMap(**AXES, value_label="v", x=[], y=[], values=[]),
        HeatMap(**AXES, value_label="v", x=[2, 1], y=[1], values=[[0, None]], signed=True),
        Table(title="t", columns=[], rows=[["a", "b"], []]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_empty_and_ragged_exhibits_still_draw(exhibit):
    assert "t" in texts(exhibit)


def test_threads_draw_the_same_pictures():
    alone = [plots.svg(each) for each in exhibits()]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(plots.svg, exhibits() * 2)) == alone * 2


@pytest.mark.parametrize(("name", "start"), [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")])
def test_save_follows_the_extension(tmp_path, name, start):
    plots.save([*exhibits(), Table(title="試験 \U00013000", columns=["a"], rows=[])], tmp_path / name)
    assert [path.read_bytes()[: len(start)] for path in tmp_path.iterdir()] == [start]


@pytest.mark.parametrize("name", ["a.doc", "absent/a.png"])
def test_save_explains_a_bad_name(tmp_path, name):
    with pytest.raises(NotUsable, match=name[-5:]):
        plots.save(exhibits(), tmp_path / name)

import numpy as np
import pytest

from jaxcic.errors import InputError
from jaxcic.readers import open_source
from jaxcic.readers.linearity_table import read_linearity

TABLE = np.array([[read, read + read**2 // 10_000] for read in range(100, 1000, 100)])


def written(folder, heading, form, remarks=()):
    rows = [form.format(read=read, linear=linear, n=n) for n, (read, linear) in enumerate(TABLE)]
    for row, text in remarks:
        rows[row] += text
    (folder / "table.csv").write_text("\n".join([heading, *rows]), "utf-8")
    return folder / "table.csv"


@pytest.mark.parametrize(
    ("heading", "form", "remarks"),
    [
        ("", "{read},{linear}", ()),
        ("linear,read", "{linear},{read}", ()),
        ("Linear DN;Non-linear DN", "{linear};{read}", ()),
        ("correctedDN,DN", "{linear},{read}", ()),
        ("# true DN    measured DN", "{linear} {read}", ()),
        (",ideal,raw,error", "{n},{linear},{read},0.5", ()),
        ("linear,read,note", "{linear},{read},lamp A", ()),
        ("linear,read,note", "{linear},{read},", [(0, "first"), (4, "new lamp"), (8, "last")]),
        ("", "{read}\t{linear}", [(0, "\tfirst one"), (8, "\tlast")]),
        ("linear, read, note", "{linear}, {read}, ", [(0, "first"), (4, "20 °C")]),
        ("remark,linear,read", "ok,{linear},{read}", ()),
    ],
)
def test_titles_are_heeded_and_remarks_ignored(tmp_path, heading, form, remarks):
    values, notes = read_linearity(written(tmp_path, heading, form, remarks))
    assert np.array_equal(values, TABLE) and not notes


def test_titles_that_say_nothing_are_quoted(tmp_path):
    assert (
        "'soll' is taken as DN as read"
        in read_linearity(written(tmp_path, "soll,ist", "{linear},{read}"))[1][0]
    )


@pytest.mark.parametrize(
    ("heading", "old", "new", "message"),
    [
        ("read,linear", "416", "", "line 5: the cell in column 'linear' is empty"),
        ("", "100,", ",", "line 2: the cell in column 1 is empty"),
        ("linear,read", "100,101", ",0", "line 2: the cell in column 'linear' is empty"),
        ("linear,read,note", "100,101", "about 101,100,first", "line 2: 'about 101' is not a number"),
        ("raw,measured", "", "", "do not say which"),
        ("linear DN read DN", ",", " ", "may put the linear DN first"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, heading, old, new, message):
    path = written(tmp_path, heading, "{read},{linear}")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_linearity(path)


def test_a_histograms_first_and_last_bins_are_not_lost_to_remarks(tmp_path):
    path = written(tmp_path, "count,value,note", "{linear},{read}", [(0, ",bias"), (8, ",end")])
    assert np.array_equal(open_source(path).table, TABLE.T)

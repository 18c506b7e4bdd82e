import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcic.errors import InputError
from jaxcic.readers import open_source

STYLES = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        "title": st.sampled_from(["", "Darks at -70 °C", "# run 7"]),
        "quote": st.sampled_from(["", '"']),
        "trailing": st.booleans(),
    }
)
SEEDS = st.integers(0, 2**32)


def save(path, rows, delimiter, end, encoding, title, quote, trailing):
    lines = [delimiter.join(f"{quote}{cell}{quote}" for cell in row) + delimiter * trailing for row in rows]
    path.write_bytes((end.join([title, *lines] if title else lines) + end).encode(encoding))
    return path


@pytest.fixture
def text_file(tmp_path):
    def write(text, name="a.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@settings(max_examples=100)
@given(SEEDS, st.integers(3, 7), st.sampled_from([1, 5, 9]), st.sampled_from(["d", ".2f", ".6e"]), STYLES)
def test_matrices_and_lists_in_any_style(scratch, pixels, seed, rows, columns, form, style):
    values = np.random.default_rng(seed).integers(-200, 3000, (rows, columns))
    values = values if form == "d" else values / 4
    mark = "," if style["delimiter"] in ";\t" and columns > 1 else "."
    cells = [[format(value, form).replace(".", mark) for value in row] for row in values]
    read = pixels(save(scratch / "m.txt", cells, **style))
    np.testing.assert_array_equal(read[0], values.T if columns == 1 else values)


@settings(max_examples=100)
@given(
    st.dictionaries(st.integers(2, 70000), st.integers(1, 10**9), min_size=3, max_size=12),
    st.sampled_from([[], [("value", "count")], [("DN", "pixels")], [("x", "y")]]),
    STYLES,
)
def test_histograms_in_any_style(scratch, bins, names, style):
    source = open_source(save(scratch / "h.csv", names + sorted(bins.items()), **style))
    assert list(zip(*source.table, strict=True)) == sorted(bins.items())
    assert not source.spatial


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*'0012.,,;\t -e"#:\n\n\n', "nan", "count", "1e999", "²"]), max_size=30))
def test_any_text_is_read_or_refused_with_a_reason(scratch, pieces):
    (scratch / "t.txt").write_text("".join(pieces), encoding="utf-8")
    try:
        source = open_source(scratch / "t.txt")
    except InputError as error:
        assert "damaged" not in str(error)  # The wording for an exception that no check foresaw.
    else:
        assert source.table or next(source.frames()).shape == source.shape[1:]


@pytest.mark.parametrize(
    "text",
    [
        "count,value\n1200,99\n1071418,100\n3,104",
        "100,1071418\n104,3\n99,1200",
        ",value,count,error\n0,99,1200,34.6\n1,100,1071418,1035\n2,104,3,1.7",
        "# value count\n9.9e+01 1.2e+03\n1.0e+02 1.071418e+06\n1.04e+02 3.0e+00",
        'value,count\n99,"1,200"\n100,"1,071,418"\n104,3\nTotal,"1,072,621"',
        "sep=;\nWert;Anzahl\n99;1.200\n100;1.071.418\n104;3\n;\n",
        "value,count\n(DN),(pixels)\n９９,1 200\n100,1 071 418\n104,3",
    ],
)
def test_spellings_of_one_histogram(text_file, text):
    np.testing.assert_array_equal(open_source(text_file(text)).table, [[99, 100, 104], [1200, 1071418, 3]])


@pytest.mark.parametrize("cell", ['"1,151"', "1.151"])
def test_counts_are_whole_so_their_marks_group_thousands(text_file, cell):
    source = open_source(text_file(f"value,count\n99,654\n100,{cell}\n101,3"))
    np.testing.assert_array_equal(source.table, [[99, 100, 101], [654, 1151, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("99;1,200\n100;7\n101;3", r"line 1: '1,200' may be 1200"),
        ("998\n1.003\n999", r"line 2: '1.003' may be 1003"),
        ("1,5;2.5;3\n4;5;6", "one decimal mark"),
        ("99,5\n100,0.25\n101,3", "line 2: 0.25 is not a number of pixels"),
        ("99,5\n100,-2\n101,3", "line 2: -2 is not a number of pixels"),
        ("99,5\n100,\n101,3", "line 2: the value 100 has no count"),
        ("99,5\n100,7\n101,3\n102", "line 4 .* has 1 values"),
        ("101,5\n99,25\n101,75", "line 3: the value 101 comes twice"),
        ("value,count\nabout 99,5\n100,7\n101,3\n102,1", "line 2: 'about 99'"),
        ("value,count\n#REF!,5\n100,7\n101,3\n102,1", "line 2: '#REF!'"),
        ("99,5\n100,7\n101,3\nMore,12", "line 4: 'More'"),
        ("value,count\n99,\n100,\n101,", "'count' is empty"),
        ("1O1 7 9\n5 3 8\n9 2 4\n4 4 4", "line 1: '1O1'"),
        ("8 7 9\n5 3 8\n9 2 4\n4 4", "line 4 .* has 2 values where the others have 3"),
        ("x,y,value\n5,1,101\n2,1,99\n3,1,98", "--array"),
        ("".join(f"{i},{100 + (-1) ** i}\n" for i in range(20)), "histogram or a numbered list"),
        ("value,status\n101,checked\n99,checked\n98,checked", "line 2 .* column of text.* --array"),
        ("Nothing but words.", "no rows of numbers"),
    ],
)
def test_doubt_is_reported_with_its_line(text_file, text, message):
    with pytest.raises(InputError, match=message):
        open_source(text_file(text))


def test_bincount_output_is_a_histogram(text_file):
    counts = np.bincount(np.random.default_rng(0).normal(100, 3, 10000).astype(int))
    source = open_source(text_file("".join(f"{value},{count}\n" for value, count in enumerate(counts))))
    np.testing.assert_array_equal(source.table[1], counts)


@pytest.mark.parametrize("corner", ["", "row"])
def test_row_and_column_numbers_are_not_pixels(text_file, pixels, cube, corner):
    rows = [[corner, *range(20)], *([number, *row] for number, row in enumerate(cube[0]))]
    path = text_file("\n".join(",".join(map(str, row)) for row in rows))
    np.testing.assert_array_equal(pixels(path), cube[:1])


def test_a_column_of_a_table(text_file, pixels):
    assert pixels(text_file(",0\n0,101\n1,99\n2,103")).tolist() == [[[101, 99, 103]]]
    assert pixels(text_file("x,y,value\n5,1,101\n2,1,99"), array="value").tolist() == [[[101, 99]]]


def test_a_first_value_with_a_word_in_it_is_not_dropped_in_silence(text_file):
    assert "line 2 is taken as a title" in open_source(text_file("value\nabout 101\n99\n103\n98")).notes[0]
    assert not open_source(text_file("frame1\n101\n99\n103\n98")).notes


def test_missing_cells_are_nan(text_file, pixels):
    read = pixels(text_file("7,,9\n#N/A,3,8\n9,2,\n5,1,4"))
    np.testing.assert_array_equal(read[0], [[7, np.nan, 9], [np.nan, 3, 8], [9, 2, np.nan], [5, 1, 4]])


def test_blank_lines_part_frames_in_a_gzipped_file(tmp_path, pixels, cube):
    with gzip.open(tmp_path / "a.txt.gz", "wt") as stream:
        for frame in cube:
            np.savetxt(stream, frame, "%d", footer="\n", comments="")
    np.testing.assert_array_equal(pixels(tmp_path / "a.txt.gz"), cube)


@given(st.sampled_from(" \t,;"), st.sampled_from(["above", "below", "none"]), st.integers(1, 5))
def test_solis_exports(scratch, pixels, cube, delimiter, settings_place, count):
    rows = [delimiter.join(map(str, [x + 1, *line, ""])) for f in cube[:count] for x, line in enumerate(f.T)]
    remarks = ["Exposure Time (secs):         0,5", "Gain level:                   300", ""]
    lines = {"above": remarks + rows, "below": [*rows, "", *remarks], "none": rows}[settings_place]
    path = scratch / "a.asc"
    path.write_text("\n".join(lines))
    np.testing.assert_array_equal(pixels(path), cube[:count])
    if settings_place != "none":
        camera = open_source(path).camera
        assert (camera.exposure.value, camera.gain.value) == (0.5, 300)
    if count > 1:
        path.write_text("\n".join(rows[:-3]))
        with pytest.raises(InputError, match="truncated"):
            open_source(path)


def test_a_heading_without_rows_is_not_called_damaged(tmp_path):
    (tmp_path / "t.csv").write_text(",0,1,2\n")
    with pytest.raises(InputError, match="no rows of data"):
        open_source(tmp_path / "t.csv")

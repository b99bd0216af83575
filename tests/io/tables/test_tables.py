import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from megjax import InputError
from megjax.io import read_table

DATA = np.random.default_rng(0).standard_normal((2, 40)).round(4)
ROWS = "".join(f"{a},{b}\n" for a, b in DATA.T)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "données 1.CSV"

    def write_and_read(text, written_as="utf-8", **options):
        path.write_bytes(text.encode(written_as))
        return read_table(path, **options)

    return write_and_read


def timed(heading, times):
    rows = "".join(f"{t},{a},{b}\n" for t, (a, b) in zip(times, DATA.T, strict=True))
    return f"{heading},a,b\n{rows}" if heading is not None else rows


@st.composite
def layouts(draw):
    """A table's cells, and a function that writes them in one of the ways that people do."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    width, length = draw(st.integers(2, 5)), draw(st.integers(20, 30))
    style = draw(st.sampled_from(["{!r}", "{:.6e}", "{:+.8E}"]))
    values = rng.standard_normal((length, width)) * 10.0 ** draw(st.integers(-14, 5))
    cells = [[style.format(float(value)) for value in row] for row in values]
    delimiter = draw(st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]))
    comma = "," not in delimiter and draw(st.booleans())
    names = [f"Größe{n}" for n in range(width)] if draw(st.booleans()) else None
    clock = draw(st.sampled_from([None, "time", "TIME", "Time_s", "index"]))
    title = draw(st.sampled_from(["", "Recorded-series\n", "# a; b, c\n\n"]))
    filler = draw(st.sampled_from(["", "\n", "# note\n", delimiter * width + "\n"]))
    line_end = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))

    def write(cells):
        lines = []
        for n, row in enumerate(cells):
            lead = [] if clock is None else [str(n) if clock == "index" else f"{n / 250:.3f}"]
            row = [cell.replace(".", ",") if comma else cell for cell in lead + row]
            lines.append(delimiter.join(row) + "\n" + (filler if n % 7 == 3 else ""))
        header = delimiter.join(([clock] if clock else []) + names) + "\n" if names else ""
        return (title + header + "".join(lines)).replace("\n", line_end), encoding

    return cells, names, None if clock in (None, "index") else 250, write


@seeded
@given(layouts())
def test_every_layout_gives_the_numbers_that_were_written(read, layout):
    cells, names, sfreq, write = layout
    table = read(*write(cells))
    np.testing.assert_array_equal(table.data, np.array(cells, dtype=float).T)
    assert table.names == tuple(names or (str(n + 1) for n in range(len(cells[0]))))
    assert table.sfreq == sfreq


@seeded
@given(layouts(), st.sampled_from([0, 1, 9, -1]), st.sampled_from([0, 1, -1]), st.data())
def test_a_damaged_cell_is_never_passed_over(read, layout, row, column, data):
    cells, _, _, write = layout
    cells[row][column] = data.draw(st.sampled_from(["", "NaN", "#N/A", "1.2.3", "4x", "1_0"]))
    with pytest.raises(InputError, match=r"row \d+"):
        read(*write(cells))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Subject 3, run 2, left\nsfreq,250\na,b\n" + ROWS, ("a", "b")),
        ('"x, left","y ""2"""\n' + ROWS, ("x, left", 'y "2"')),
        ("# a,b\n" + ROWS, ("a", "b")),
        ("sep=,\nTitle,\n,\na,b,\n" + ROWS.replace("\n", ",\n"), ("a", "b")),
        ("a,b\n-,fT\n" + ROWS, ("a", "b (fT)")),
        ("a,a\n" + ROWS.replace("-", "−"), ("a", "a (2)")),
        ("a [V] b [V]\n" + ROWS.replace(",", " "), ("a [V]", "b [V]")),
        ("T,n\n" + ROWS, ("T", "n")),
        (pd.DataFrame(DATA.T).to_csv(), ("0", "1")),
        (pd.DataFrame(DATA.T).to_csv(index=False), ("0", "1")),
        (pd.DataFrame(DATA.T, columns=["a", "b"]).to_csv(decimal=","), ("a", "b")),
        (pd.DataFrame(DATA.T, columns=["a", "b"]).to_csv(sep=" ", index_label=False), ("a", "b")),
    ],
    ids=range(12),
)
def test_headers(read, text, names):
    table = read(text)
    np.testing.assert_array_equal(table.data, DATA)
    assert table.names == names and table.sfreq is None


def test_an_empty_cell_is_named_by_row_and_column(read):
    with pytest.raises(InputError, match=r"row 4, column 2 \('b'\) is empty"):
        read("title\na,b\n1.5,2.5\n3.5,\n" + ROWS)


def test_thousands_are_read_only_where_the_file_shows_them(read):
    expected = [[1234.5, 2.25], [3.5, -1000000]]
    assert read("a;b\n1.234,5;3,5\n2,25;-1.000.000\n").data.tolist() == expected
    assert read('a,b\n"1,234.5",3.5\n2.25,"-1,000,000"\n').data.tolist() == expected
    doubtful = "a\tb\n1,234\t987\n2,500\t12\n"
    with pytest.raises(InputError, match="'1,234' has a decimal mark"):
        read(doubtful)
    assert read(doubtful, decimal=",").data[0].tolist() == [1.234, 2.5]
    assert read(doubtful, decimal=".").data[0].tolist() == [1234, 2500]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no column of numbers"),
        ("1,5\n7,25\n2,5\n", "decimal mark"),
        ("a,b\n" + ROWS.replace(".", ","), "row 2 has 4 cells and the header has 2"),
        ("a,b\n" + ROWS + "a,b\n" + ROWS, "row 42, column 1"),
        ("a,b\n#N/A,#N/A\n(0.5),(1.5)\n" + ROWS, "row 2, column 1"),
        ("a,b\n" + ROWS + "1,2,3\n", "row 42 has 3 cells"),
        (",".join(["1.5"] * 99) + "\n" + ",".join(["2.5"] * 99), "transpose"),
        ("time\n0\n0.01\n0.02\n", "only a time"),
    ],
    ids=range(9),
)
def test_what_is_doubtful_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("heading", "times", "sfreq"),
    [
        ("Time (ms)", np.arange(40) * 0.8 - 8, 1250),
        ("t/s", np.arange(40) * 2, 0.5),
        ("time", (np.arange(40) / 600).round(4), 600),
        ("timestamp", [f"2020-01-01T10:00:00.{4 * n:03}" for n in range(40)], 250),
        (None, np.arange(40) / 256, 256),
        ("sample", np.arange(40) + 1, None),
    ],
)
def test_a_time_column_gives_the_rate(read, heading, times, sfreq):
    table = read(timed(heading, times))
    np.testing.assert_array_equal(table.data, DATA)
    assert table.sfreq == sfreq


def test_a_time_column_is_checked_against_the_rate(read):
    milliseconds = timed("time", np.arange(40) * 4)
    assert read(milliseconds, sfreq=250).sfreq == 250
    with pytest.warns(UserWarning, match="seconds or milliseconds"):
        assert read(milliseconds).sfreq is None
    assert read(timed("time", (np.arange(40) / 1250).round(3)), sfreq=1250).data.shape == (2, 40)
    with pytest.raises(InputError, match="250 Hz.*given as 500 Hz"):
        read(timed(None, np.arange(40) / 250), sfreq=500)
    with pytest.raises(InputError, match="positive"):
        read(ROWS, sfreq=0)


@pytest.mark.parametrize("heading", ["time", "index", None])
@pytest.mark.parametrize("sfreq", [None, 1000])
def test_missing_and_reversed_rows_are_found(read, heading, sfreq):
    with pytest.raises(InputError, match="from 0.019 to 0.021"):
        read(timed(heading, np.delete(np.arange(41), 20) / 1000), sfreq=sfreq)
    with pytest.raises(InputError, match="rising order"):
        read(timed(heading, np.arange(40)[::-1] / 1000), sfreq=sfreq)


def test_chosen_columns_leave_text_out(read):
    text = timed("state", ["rest"] * 40)
    with pytest.warns(UserWarning, match="'state'.*left out"):
        assert read(text).names == ("a", "b")
    table = read(text, columns=["B", "a"])
    np.testing.assert_array_equal(table.data, DATA[::-1])
    assert table.names == ("b", "a")
    with pytest.raises(InputError, match="choose from a, b"):
        read("a,b\n" + ROWS, columns=["c"])


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("label", ["eyes closed in a dark room", "a, b, c, d, e", "x;y;z;u"])
@pytest.mark.parametrize(("sep", "mark"), [(",", "."), (";", ","), ("\t", "."), ("\t", ",")])
def test_a_labels_words_are_no_columns(read, label, sep, mark):
    frame = pd.DataFrame({"a": DATA[0], "b": DATA[1], "state": label})
    assert np.array_equal(read(frame.to_csv(sep=sep, decimal=mark, index=False)).data, DATA)


def test_numpy_files(tmp_path):
    path = tmp_path / "a.npy"
    for stored in (DATA, DATA.T, np.c_[np.arange(40) / 100, DATA.T]):
        np.save(path, stored)
        np.testing.assert_array_equal(read_table(path).data, DATA)
    assert read_table(path).sfreq == 100
    trials = np.stack([DATA, 2 * DATA, 3 * DATA])
    np.save(path, trials)
    np.testing.assert_array_equal(read_table(path).data, trials)
    np.save(path, trials.transpose(1, 2, 0))
    with pytest.raises(InputError, match="where time is"):
        read_table(path)
    np.testing.assert_array_equal(read_table(path, axes=("column", "time", "trial")).data, trials)
    for stored, message in [
        (np.array([{"a": 1}, None]), "pickled"),
        (DATA * 1j, "complex"),
        (np.where(np.arange(40) == 6, [[np.nan], [0]], DATA), "sample 7, column 1"),
    ]:
        np.save(path, stored)
        with pytest.raises(InputError, match=message):
            read_table(path)


def test_matlab_files(tmp_path):
    path = tmp_path / "a.MAT"
    savemat(path, {"x": DATA.T, "fs": 100.0, "note": "text"}, appendmat=False)
    np.testing.assert_array_equal(read_table(path).data, DATA)
    savemat(path, {"u": DATA[0], "y": DATA[1], "time": np.arange(40) / 50}, appendmat=False)
    assert read_table(path)[1:] == (("u", "y"), 50)
    savemat(path, {"x": 2 * DATA, "EEG": {"data": DATA}}, appendmat=False)
    with pytest.raises(InputError, match=r"x \(2, 40\), EEG.data \(2, 40\)"):
        read_table(path)
    np.testing.assert_array_equal(read_table(path, variable="EEG.data").data, DATA)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cannot read a.MAT"):
        read_table(path)


def test_matlab_7_3_keeps_matlabs_axis_order(tmp_path):
    path, trials = tmp_path / "a.mat", np.stack([DATA, 2 * DATA, 3 * DATA])
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("x", data=trials.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    np.testing.assert_array_equal(read_table(path).data, trials)


def test_public_series(shared):
    for name, first, sfreq in [("FOETAL_ECG.dat", 1, 250), ("dryer.dat", 0, None)]:
        path = shared / "data" / "series" / name
        table = read_table(path)
        np.testing.assert_array_equal(table.data, np.loadtxt(path).T[first:])
        assert table.sfreq == sfreq


@pytest.mark.parametrize("heading", ["Elapsed time (ms)", "latency_ms", "TimeMs", "Time [msec]"])
def test_a_unit_of_time_counts_under_any_heading(read, heading):
    assert read(timed(heading, np.arange(40) / 20)).sfreq == 20000


def test_an_unknown_unit_of_time_is_not_taken_for_seconds(read):
    with pytest.warns(UserWarning, match="may be seconds"):
        assert read(timed("clock (ticks)", np.arange(40) / 20)).sfreq is None


def test_channel_numbers_over_fractions_are_names(read):
    table = read("101,102\n" + ROWS)
    assert table.names == ("101", "102") and np.array_equal(table.data, DATA)


@pytest.mark.parametrize(
    "options", [{"index": False}, {}, {"sep": "\t", "index": False}, {"na_rep": "NaN"}]
)
@pytest.mark.parametrize("clock", [None, np.arange(40) / 100])
def test_rows_without_numbers_are_a_gap(read, options, clock):
    data = np.where((np.arange(40) // 5) == 2, np.nan, DATA)
    frame = pd.DataFrame(data.T, columns=["a", "b"], index=clock)
    np.testing.assert_array_equal(read(frame.to_csv(**options)).data, data)

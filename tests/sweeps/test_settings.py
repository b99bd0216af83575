import mne
import numpy as np
import pytest

from megjax import InputError
from megjax.sweeps.commands.file import read_sweep_file

TEXT = """# Médian nerve
recordings = ["new é/*_raw.fif"]
routes = ["beamformer", "separate-first"]
block_counts = 40
orders = {from = 8, to = 16, step = 4}

origin_mm = [0, 0, 45.5]
alpha = 0.01
"""


@pytest.fixture
def read(tmp_path):
    (tmp_path / "new é").mkdir()
    for name in ("b_raw.fif", "a_raw.fif"):
        (tmp_path / "new é" / name).touch()

    def write_and_read(text, encoding="utf-8"):
        (tmp_path / "sweep.TOML").write_bytes(text.encode(encoding))
        return read_sweep_file(tmp_path / "sweep.TOML")

    return write_and_read


def test_a_clean_file(read, tmp_path):
    file = read(TEXT)
    options = {"origin": (0, 0, 0.0455)}
    assert file.recordings == [
        (n, tmp_path / "new é" / n, options) for n in ("a_raw.fif", "b_raw.fif")
    ]
    assert file[1:6] == (
        ["beamformer", "separate-first"],
        [7],
        [40],
        range(8, 17, 4),
        {"alpha": 0.01},
    )


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8-sig"),
        (TEXT.replace("\n", "\r\n"), "utf-16"),
        (TEXT.replace("\n", "\r"), "cp1252"),
        (TEXT.replace("routes", "ROUTES").replace("separate-first", "Separate_First"), "utf-8"),
        (
            "[Grid]\n" + TEXT.replace("\n\n", "\n[options]\n").replace("block_counts", "n-blocks"),
            "utf-8",
        ),
        (TEXT.replace('"new é/*_raw.fif"', r"'new é\*_raw.fif'"), "utf-8"),
    ],
    ids=range(6),
)
def test_ordinary_files_give_the_same_sweep(read, text, encoding):
    assert read(text, encoding) == read(TEXT)


def test_a_recording_can_have_its_own_settings(read):
    tables = '[[recordings]]\npath = "new é/a_raw.fif"\nname = "{}"\nevent = {}\n'
    file = read("mains = 50\nevent = 3\n" + tables.format("left", 1) + tables.format("right", 2))
    assert [(entry.name, entry.options) for entry in file.recordings] == [
        ("left", {"event": [1], "mains": 50}),
        ("right", {"event": [2], "mains": 50}),
    ]
    with pytest.raises(InputError, match="left twice"):
        read(2 * tables.format("left", 1))
    with pytest.raises(InputError, match="above the first"):
        read(tables.format("left", 1) + "orders = 4")


def test_the_stimuli_and_the_side_files_are_settings(read, tmp_path):
    for name in "a.eve", "a.mrk":
        (tmp_path / name).touch()
    more = "stim_mask = 0xFF\nstim_slope = '-'\nstim_delay_ms = 12.5\nhead_frame = true\n"
    more += "stim_events = 'a.eve'\nside_files = ['a.mrk']\n"
    assert read(TEXT + more).recordings[0].options == {
        "origin": (0, 0, 0.0455),
        "stim_mask": 255,
        "stim_slope": "-",
        "stim_delay": 0.0125,
        "stim_events": str(tmp_path / "a.eve"),
        "side_files": [str(tmp_path / "a.mrk")],
        "head_frame": True,
    }
    with pytest.raises(InputError, match="side file .*b.mrk does not exist"):
        read(TEXT + "side_files = ['b.mrk']")


def test_the_parts_of_a_split_file_are_one_recording(read, tmp_path):
    raw = mne.io.RawArray(np.zeros((4, 170000)), mne.create_info(4, 1000.0, "mag"))
    assert len(raw.save(tmp_path / "x_raw.fif", split_size="2MB")) == 3
    assert [entry.name for entry in read('recordings = "x_raw*.fif"').recordings] == ["x_raw.fif"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("# Médian", "Médian", "line 1.*start a title or a comment with #"),
        ("0.01", "0,01", "line 8.*decimal points"),
        ("[0, 0, 45.5]", "[0; 0; 45,5]", "line 7.*decimal points"),
        ("45.5", "45,5", r"origin_mm = \[0, 0, 45, 5\]"),
        ("0.01", "", "line 8.*name = value"),
        ("0.01", '"0,01"', "alpha = '0,01'"),
        ('"beamformer"', "“beamformer”", "straight quotes"),
        ("new é/", "C:\\Users\\", "forward slashes"),
        ("new é/", "data\\new é/", "backslash was read as an escape"),
        ("*_raw", "c_raw", "there is no"),
        ("orders", "oders", "did you mean orders"),
        ("alpha = 0.01", "Orders = 4", "orders twice"),
        ("= 40", "= 40.5", "block_counts = 40.5"),
        ("= 40", "= []", "block_counts"),
        ("recordings =", "# ", "names no recordings"),
    ],
)
def test_doubtful_files_are_explained(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(TEXT.replace(old, new))

import pytest

from megjax import InputError
from megjax.io.files.text import read_lines

LINES = ["Zeit;Größe µV", "0,5;1,25"]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_every_encoding_gives_the_same_lines(tmp_path, encoding, line_end):
    (tmp_path / "a").write_bytes(line_end.join(LINES).encode(encoding))
    assert read_lines(tmp_path / "a") == LINES


def test_another_code_page_can_be_given(tmp_path):
    (tmp_path / "a").write_bytes("время".encode("cp1251"))
    assert read_lines(tmp_path / "a", "cp1251") == ["время"]


def test_what_is_no_text_file_is_named(tmp_path):
    (tmp_path / "a.xlsx").write_bytes(b"PK\x03\x04" + bytes(range(255)))
    for name, message in ("a.xlsx", "save a workbook"), ("a", "does not exist"), ("", "a folder"):
        with pytest.raises(InputError, match=message):
            read_lines(tmp_path / name)

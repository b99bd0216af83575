import codecs

import pytest

from megjax import InputError
from megjax.io.text import read_text

TEXT = "Zeit;Größe µV\n0,5;1,25\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_files_give_the_same_text(tmp_path, encoding, line_end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


def test_a_code_page_is_assumed_aloud_or_given(tmp_path):
    (tmp_path / "a").write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read_text(tmp_path / "a") == TEXT
    (tmp_path / "a").write_bytes("время".encode("cp1251"))
    assert read_text(tmp_path / "a", encoding="cp1251") == "время"
    with pytest.raises(InputError, match="not an encoding"):
        read_text(tmp_path / "a", encoding="russian")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04abc", "workbook"),
        (b"\x00\x00\x01\x02\x00\x00", "binary"),
        (codecs.BOM_UTF16_LE + b"a\x00b", "not utf-16"),
        (b"\x81\x8d", "save it as UTF-8"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, message):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a")


def test_missing_files_and_folders_are_named(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "a")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)

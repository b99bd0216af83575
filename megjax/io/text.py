"""The one place where the bytes of a text file become text."""

import codecs
import warnings
from pathlib import Path

from ..numerics import InputError
from .output import PathLike

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTAINERS = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")


def existing_file(path: PathLike) -> Path:
    """Return the path of a file, or say why there is none."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file")
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    return path


def read_text(path: PathLike, *, encoding: str | None = None) -> str:
    r"""Return a file's text, without byte-order marks and with ``\n`` for every line end.

    UTF-8, UTF-16 and marked UTF-32 are recognised. Anything else is read in `encoding`, or else as
    Windows-1252 with a warning: a file does not say which code page it is in.
    """
    path = existing_file(path)
    content = path.read_bytes()
    if content.startswith(_CONTAINERS):
        raise InputError(f"{path} is a workbook or an archive; unpack it, or save it as plain text")
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(known) if known else _utf8_or_windows(content, path)
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding; give one such as 'cp1251'") from None
    except UnicodeError as error:
        if not known and b"\0" in content:
            raise InputError(f"{path} holds binary data; give a text file") from error
        raise InputError(
            f"{path} is not {known or 'UTF-8 or Windows-1252'} text; save it as UTF-8"
        ) from error
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path} holds binary data; give a text file")
    for line_end in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028"):
        text = text.replace(line_end, "\n")
    return text


def _unmarked_utf16(content: bytes) -> str | None:
    """Recognise UTF-16 by the zero bytes that it puts beside digits and Latin letters."""
    even, odd = content[:4096:2], content[1:4096:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _utf8_or_windows(content: bytes, path: Path) -> str:
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode("cp1252")
    if "\0" not in text:
        warnings.warn(
            f"{path} is not UTF-8 and was read as Windows-1252; if names look wrong, save it as "
            "UTF-8",
            stacklevel=3,
        )
    return text

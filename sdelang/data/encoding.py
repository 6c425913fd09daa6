"""From bytes to text, in whatever encoding it was saved."""

import codecs
import re

from sdelang.errors import DataError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(content: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) // 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Numbers read the same in every code page, so a wrong guess can only misspell a name."""
    assert isinstance(error, UnicodeDecodeError)
    byte = bytes(error.object[error.start : error.start + 1])
    return byte.decode("cp1252", errors="ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("sdelang.windows", _as_windows)


def decode(content: bytes, source: str) -> str:
    encoding = marked_encoding(content)
    try:
        text = content.decode(encoding) if encoding else content.decode("utf-8", "sdelang.windows")
    except UnicodeDecodeError:
        text = "\0"
    text = text.rstrip("\x1a")
    if re.search("[\0-\x08\x0e-\x1a]", text[:65536]) or "\0" in text:
        raise DataError(f"{source} is not a text table: it holds binary data. Save it as CSV.")
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")

"""From the bytes of a text file to its lines, whatever the encoding and line ends."""

import codecs
from pathlib import Path

from jaxcic.errors import InputError
from jaxcic.readers import limits
from jaxcic.readers.file import InputFile

# Byte-order marks. UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# Control codes that no text holds. Tabs and line ends (9–13), DOS's end mark (26) and escape (27) may occur.
_CONTROL_BYTES = bytes([*range(9), *range(14, 26), *range(28, 32)])
# East Asian keyboards type full-width forms of the ASCII characters, which Unicode puts 0xFEE0 higher.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SNIFFED_BYTES = 4096


def is_text(start: bytes) -> bool:
    return _utf16_or_utf32(start) is not None or not _has_controls(start)


def read_lines(path: Path) -> list[str]:
    file = InputFile(path)
    with file.open() as stream:
        content = bytearray(stream.read(_SNIFFED_BYTES))
        if not is_text(bytes(content)):
            raise InputError("it is not plain text")
        encoding = _utf16_or_utf32(bytes(content))
        while piece := stream.read(limits.MIB):
            content += piece
            limits.check_packing(len(content), file.size)
            limits.check_bytes(len(content), limits.MAX_TEXT_BYTES, "as text, it")
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"it is not plain text: byte {error.start:,} is no {encoding.upper()}"
            ) from error
        text = content.decode("cp1252", "replace")  # Digits are the same in every legacy code page.
    del content
    # Drop byte-order marks and DOS's end mark, and make the line ends alike.
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = text.translate(_FULL_WIDTH)
    if text.count("\n") > limits.MAX_TEXT_LINES:
        raise InputError(
            f"has over {limits.MAX_TEXT_LINES:,} lines, the limit for text: save it as npy or FITS"
        )
    lines = text.split("\n")
    limits.check_bytes(max(map(len, lines)), limits.MAX_LINE_BYTES, "one line")
    return lines


def _has_controls(content: bytes) -> bool:
    return content.translate(None, _CONTROL_BYTES) != content


def _utf16_or_utf32(start: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if start.startswith(marks):
            return encoding
    # Without a mark, UTF-16 is known by its line ends, and by the zero byte in each ASCII character. Up to a
    # tenth of the characters may lack that byte, which allows for a few symbols or names in other scripts.
    for encoding, zeros, letters in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        has_lines = b"\n" in letters or b"\r" in letters
        if has_lines and not _has_controls(letters) and zeros.count(0) > 0.9 * len(zeros):
            return encoding
    return None

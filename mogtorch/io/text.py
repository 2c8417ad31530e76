"""From the bytes of a text file to UTF-8, however it was saved."""

import codecs

from mogtorch.errors import InputError


def as_utf8(data: bytes, notes: list[str], declared: str | None = None) -> bytes:
    """Without a byte-order mark. `notes` gets a line if the encoding had to be guessed."""
    if wide := wide_encoding(data[:4096]):
        return data.decode(wide, "replace").encode()
    if b"\0" in data[:4096]:
        raise InputError("it is not a text file")
    if data.startswith(codecs.BOM_UTF8):
        data, declared = data[3:], None
    if data.isascii():
        return data
    for encoding in filter(None, (declared, "utf-8")):
        try:
            return data.decode(encoding).encode()
        except (LookupError, UnicodeError):
            continue
    notes.append("The file is not UTF-8, so it was read as Windows-1252.")
    return data.decode("cp1252", "replace").encode()


def as_text(data: bytes, notes: list[str], declared: str | None = None) -> str:
    """With every line end as a line feed, and without the mark that ends a DOS file."""
    text = as_utf8(data, notes, declared).decode().removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def wide_encoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # With no mark, UTF-16 shows by the zero in every other byte of plain letters and digits.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) <= len(head) / 100:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None

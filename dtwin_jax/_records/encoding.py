"""Bytes to text, however the file was saved."""

import codecs

from .._errors import InputError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
FALLBACK = "cp1252"


def detect_encoding(data: bytes) -> str:
    """The encoding that a byte-order mark or the bytes show; else Western Windows's."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    # Mostly-ASCII text in a wide encoding has its zero bytes at fixed places.
    zeros = tuple(head[lane::4].count(0) > len(head) / 8 for lane in range(4))
    wide: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    if zeros in wide:
        return wide[zeros]
    if not data.isascii():
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            for start in range(0, len(data), 1 << 20):
                decoder.decode(data[start : start + (1 << 20)], start + (1 << 20) >= len(data))
        except UnicodeDecodeError:
            return FALLBACK
    return "utf-8"


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """The text of a file, without byte-order mark and with `\\n` for every line ending."""
    chosen = encoding or detect_encoding(data)
    try:
        text = data.decode(chosen)
    except LookupError as error:
        raise InputError(
            f'The encoding {chosen!r} is unknown. Name one such as "utf-8" or "cp1252".'
        ) from error
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"{source} is not text in the encoding {chosen}: line {line} cannot be decoded. "
            "Save the file as UTF-8."
        ) from error
    # Old DOS programs end a file with Ctrl-Z, and loggers pad theirs with zeros.
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{source} holds binary data, not text. Save it as text, in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")

"""Turning a file's bytes into text, whichever editor or logger wrote them."""

import codecs

from .._errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
LEGACY = "cp1252"


def _unmarked_wide(head: bytes) -> str | None:
    """Mostly ASCII text in UTF-16 or UTF-32 shows itself by where its zero bytes fall."""
    zero = tuple(head[start::4].count(0) > len(head) / 8 for start in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get(zero)  # pyright: ignore[reportArgumentType]


def decode(data: bytes, source: str, encoding: str | None) -> tuple[str, str]:
    """The text, and the encoding that gave it."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    known = marked or encoding or _unmarked_wide(data[:4096])
    for name in [known] if known else ["utf-8", LEGACY]:
        try:
            # Only the guessed code page may skip bytes: it leaves five undefined.
            text = data.decode(name, "replace" if name == LEGACY and not known else "strict")
        except LookupError:
            raise InputError(
                f"{name!r} is not a text encoding. Name one such as 'utf-8' or 'cp1251'."
            ) from None
        except UnicodeError as error:
            if known:
                raise InputError(
                    f"{source} is not valid {name} text ({error}). Save it again as UTF-8."
                ) from None
        else:
            if "\0" not in text:
                return text.lstrip("\ufeff"), name
    raise InputError(
        f"{source} holds zero bytes, so it is damaged or is not a text file. "
        "Export it again as UTF-8 text."
    )


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """Decode by byte-order mark, else `encoding`, else UTF-8, 16 or 32, else Windows-1252.

    Every kind of line end becomes a newline.
    """
    return decode(data, source, encoding)[0].replace("\r\n", "\n").replace("\r", "\n")

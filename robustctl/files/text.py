"""Text as people's editors save it."""

import re

from ..errors import InputError
from ..runtime.document import PathLike, decoded, read_bytes

# Two characters in a row of GBK or cp949, or of Shift-JIS. Western text does not have such runs: its accented
# letters stand apart, and the bytes of its curly quotes and dashes are left out of the second pattern.
_EAST_ASIAN = re.compile(
    rb"[\xa1-\xfe]{4}"
    rb"|[\x81-\x90\x95\x98-\x9f][\x40-\xfc][\x81-\x9f][\x40-\xfc]"
    rb"|[\x81-\x9f][\x40-\xfc][\x81-\x90\x95\x98-\x9f][\x40-\xfc]"
    rb"|[\x81\x8d\x8f\x90\x9d]"  # these mean nothing in cp1252
)
OTHER_CODE_PAGE = "seems to be in Shift-JIS, GBK, cp949 or another local code page"

_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "“": '"', "”": '"', "\u00a0": " ", "\u200b": None})
PLUS_MINUS = re.compile(r"[±∓]|\+\s*/\s*[-−]|[-−]\s*/\s*\+|\+[-−]")


def plain_typography(text: str) -> str:
    """Without the dashes, quotes and spaces that a word processor puts in."""
    return text.translate(_TYPOGRAPHY)


def read_users_text(path: PathLike, limit: int) -> tuple[str, str]:
    """A file's text, and a warning if its letters cannot be read. Those letters then become U+FFFD."""
    data = read_bytes(path, limit)
    if not _is_utf(data) and _EAST_ASIAN.search(data):
        # The second byte of a character may look like a letter or a backslash, and goes with the first.
        text = re.sub(rb"[\x80-\xff][\x40-\xff]?", "\ufffd".encode(), data)
        return decoded(text, path), f"{OTHER_CODE_PAGE}, so its words cannot be read; save it as UTF-8"
    return decoded(data, path), ""


def _is_utf(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeError:
        return b"\0" in data or data.startswith((b"\xff\xfe", b"\xfe\xff"))
    return True


def require_no_escapes(name: str) -> None:
    """Refuse a path in which TOML took a backslash and the next letter for a control character."""
    for character, letter in zip("\b\t\n\f\r", "btnfr"):
        if character in name:
            raise InputError(
                f"has a backslash that TOML reads, with the letter after it, as the escape \\{letter}; write the "
                "path with forward slashes, or in single quotes"
            )


def split_tolerance(text: str) -> tuple[str, str] | None:
    """The two sides of "0.5 ± 0.1", however the sign is typed."""
    parts = PLUS_MINUS.split(text)
    return (parts[0].strip(), parts[1].strip()) if len(parts) == 2 and parts[0].strip() else None

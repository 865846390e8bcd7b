"""Dates and clock times in a table, as seconds from its first row."""

import re
from collections.abc import Sequence
from datetime import date
from decimal import Decimal

from ..errors import InputError

_DAY = 86_400

_DATE = r"(?P<date>\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3}[- ]\d{2,4})"
_CLOCK = (
    r"(?P<clock>\d{1,4}:\d\d(?::\d{2,9})?)(?:[.,](?P<fraction>\d{1,12}))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|[-+]\d\d:?(?:\d\d)?)?"
)
DATE = re.compile(_DATE, re.ASCII)
TIMESTAMP = re.compile(rf"(?:(?:{_DATE}|(?P<days>\d{{1,5}}) days?),?[T _]+)?{_CLOCK}", re.ASCII | re.IGNORECASE)


def elapsed(cells: Sequence[str], lines: Sequence[int]) -> list[float]:
    """Seconds since the first timestamp. The arithmetic is in decimals, so that no digit is lost."""
    stamps = []
    for cell, line in zip(cells, lines):
        if (stamp := TIMESTAMP.fullmatch(cell)) is None:
            raise InputError(f"line {line}: '{cell[:40]}' is not a time of day like the others; correct or remove it")
        stamps.append(stamp)
    one_day = len({stamp["date"] for stamp in stamps}) == 1
    seconds: list[Decimal] = []
    midnights = 0
    for stamp, line in zip(stamps, lines):
        days = int(stamp["days"] or 0) if one_day else _day_number(stamp["date"] or "", line)
        now = _time_of_day(stamp, line) + _DAY * (days + midnights)
        # A clock with no date starts again at midnight. Any smaller step back is an error, which is found later.
        if seconds and not stamp["date"] and seconds[-1] - now > _DAY - 3600:
            midnights, now = midnights + 1, now + _DAY
        seconds.append(now)
    return [float(now - seconds[0]) for now in seconds]


def _day_number(text: str, line: int) -> int:
    parts = re.split(r"[-/.]", text)
    try:
        if len(parts[0]) == 4:
            return date(*map(int, parts)).toordinal()
    except ValueError:
        raise InputError(f"line {line}: '{text}' is not a date; correct it") from None
    raise InputError(
        f"line {line}: the date changes, and '{text}' does not show which part is the day; write dates as 2024-03-31"
    )


def _time_of_day(stamp: re.Match[str], line: int) -> Decimal:
    parts = [int(part) for part in stamp["clock"].split(":")]
    if len(parts) == 2:
        if stamp["fraction"] and not stamp["date"]:  # minutes and seconds, as spreadsheets show them
            parts.insert(0, 0)
        elif stamp["date"] or stamp["half"]:
            parts.append(0)
        else:
            raise InputError(
                f"line {line}: '{stamp[0]}' could be hours and minutes, or minutes and seconds; write all three"
            )
    hours, minutes, seconds = parts
    if stamp["half"]:
        hours = hours % 12 + 12 * (stamp["half"].upper() == "PM")
    if (zone := (stamp["zone"] or "").replace(":", "")).startswith(("+", "-")):
        minutes -= int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:] or 0))
    return 3600 * hours + 60 * minutes + seconds + Decimal(f"0.{stamp['fraction'] or 0}")

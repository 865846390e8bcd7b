"""The units that a column of a table may be in.

This is a short list on purpose. A general units library knows so many symbols that it would find a unit in most
headings: `a`, `ref` and `pos` would be years, or prefixes on something.
"""

import math
import re
from dataclasses import dataclass

from ..errors import InputError

# kind: the size of each unit in the kind's first one, and the ways in which it is written.
_KINDS: dict[str, list[tuple[float, str]]] = {
    "time": [
        (1.0, "s sec secs second seconds sekunden 秒 초"),
        (1e-3, "ms msec msecs millis millisec millisecond milliseconds 毫秒 ミリ秒"),
        (1e-6, "us μs usec μsec micros microsec microsecond microseconds"),
        (1e-9, "ns nsec nanos nanosecond nanoseconds"),
        (60.0, "min mins minute minutes 分"),
        (3600.0, "h hr hrs hour hours"),
        (86400.0, "day days"),
    ],
    "length": [
        (1.0, "m meter meters metre metres 米"),
        (1e-2, "cm centimeter centimeters centimetre centimetres"),
        (1e-3, "mm millimeter millimeters millimetre millimetres 毫米"),
        (1e-6, "um μm micron microns micrometer micrometers micrometre micrometres"),
        (1e-9, "nm nanometer nanometers nanometre nanometres"),
        (0.0254, 'in inch inches "'),
        (2.54e-5, "thou mil mils"),
        (0.3048, "ft foot feet"),
    ],
    "angle": [
        (1.0, "rad radian radians"),
        (1e-3, "mrad"),
        (1e-6, "urad μrad"),
        (math.pi / 180, "deg ° degree degrees"),
        (2 * math.pi, "rev revs revolutions turns"),
    ],
    "voltage": [(1.0, "V volt volts"), (1e-3, "mV millivolt millivolts")],
    "count": [(1.0, "counts cnt cts ticks pulses steps increments samples lsb")],  # whose size no heading gives
}
_SYMBOLS = {
    symbol.casefold(): (kind, size)
    for kind, units in _KINDS.items()
    for size, symbols in units
    for symbol in symbols.split()
}
_FACTOR = re.compile(r"[x×*]?\s*(?:10\^(?P<power>[-+]?\d{1,2})|(?P<number>[-+]?[\d.]+(?:[eE][-+]?\d{1,2})?))\s*\*?")


@dataclass(frozen=True)
class Unit:
    kind: str | None  # None for a bare factor
    size: float  # in the SI unit of its kind


def unit_of(text: str) -> Unit | None:
    """The unit written as "ms", "0.5 µm" or "10^-3 s"; None if it is not known."""
    text, factor = text.strip(), 1.0
    if match := _FACTOR.match(text):
        try:
            factor = 10.0 ** int(match["power"]) if match["power"] else float(match["number"])
        except ValueError:
            return None
        text = text[match.end() :].strip()
        if not text:
            return Unit(None, factor) if factor else None
    kind, size = _SYMBOLS.get(text.casefold().removesuffix("."), (None, 0.0))
    return Unit(kind, factor * size) if factor * size else None


def is_symbol(text: str) -> bool:
    """Whether the text is a known unit with no factor."""
    return text.casefold() in _SYMBOLS


def unit_named(text: str) -> Unit:
    """The same for a unit that the user typed, and that must therefore be known."""
    if (unit := unit_of(text)) is None:
        raise InputError(f"'{text[:40]}' is not a known unit; write a multiple of an SI unit, like \"0.5e-6 m\"")
    return unit


def si_symbol(kind: str) -> str:
    return _KINDS[kind][0][1].split()[0]


def split_heading(heading: str) -> tuple[str, str]:
    """A heading's name and its unit, which is empty if it gives none.

    Whatever stands in brackets or after a slash is a unit, known or not. A last word, as in `time_ms` or `posMm`,
    is one only if it is known.
    """
    heading = heading.strip()
    if brackets := re.findall(r"[(\[{（]([^()\[\]{}（）]*)[)\]}）]", heading):
        name = re.sub(r"[(\[{（][^()\[\]{}（）]*[)\]}）]", " ", heading).strip()
        if units := [text.strip() for text in brackets if text.strip() and not text.strip().isdecimal()]:
            known = [text for text in units if unit_of(text)]
            return name, (known or units)[-1]
        return heading, ""  # an index, as in y[0]
    # A slash inside a name is part of a path, as in /stage/position, unless a known unit follows it.
    name, slash, rest = heading.partition("/")
    if slash and name.strip() and (name.endswith(" ") or unit_of(rest.partition("/")[0])):
        return name.strip(), rest.strip()
    last_word = re.fullmatch(r"(.*?)(?:\s+in\s+|[\s_.,:-]+|(?<=[a-z])(?=[A-Z]))([^\s_.,:-]+)", heading)
    if last_word and is_symbol(last_word[2]):
        return last_word[1], last_word[2]
    if is_symbol(heading) and len(heading) > 1:  # one letter alone is a name, such as h or v
        return "", heading
    # A unit may also stand further in, as in pos_mm_filtered, if it is too long to be mistaken.
    inside = [word for word in re.split(r"[\s_.,:-]+", heading) if is_symbol(word) and len(word) > 1]
    inside = [word for word in inside if word.lower() not in ("in", "min", "second")]
    return (heading.replace(inside[0], "").strip("_ "), inside[0]) if inside else (heading, "")

"""The keys of a law's filters."""

from typing import Annotated

from pydantic import Field

from ..errors import InputError
from ..runtime.laws.filters import MAX_NOTCHES
from .values import NonNegative, OneOrMore, Positive, Section


class Notch(Section):
    """`damping` sets its width, and `depth` is the gain that is left at its frequency."""

    frequency_hz: Positive
    damping: Positive = 0.5
    depth: Annotated[NonNegative, Field(le=1)] = 0.1


Notches = Annotated[list[Notch], OneOrMore, Field(max_length=MAX_NOTCHES)]


def require_below_nyquist(
    notches: list[Notch] | None, low_pass_hz: float | None, sample_time: float, table: str
) -> None:
    frequencies = {f"notches[{place}].frequency_hz": notch.frequency_hz for place, notch in enumerate(notches or [])}
    for key, hertz in (frequencies | {"low_pass_hz": low_pass_hz or 0.0}).items():
        if hertz * sample_time >= 0.5:
            raise InputError(f"should be below half the sample rate, {0.5 / sample_time:g} Hz", key=f"{table}.{key}")

"""The `[exosystem]` table: the model that the reference comes from."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import BeforeValidator, Field

from ...errors import InputError
from ...files.names import names_used, require_names
from ...files.values import Count, Entry, Matrix, Numbers, Positive, Section, require_length, require_shape
from ...plants.parameters import Tolerance, box_of
from ...runtime.document import Json
from ...runtime.laws.exosystem import MAX_ORDER

MAX_HORIZON = 5_000_000  # samples

Expressions = list[list[float | str]]


def _counted(value: Json) -> Json:
    """`harmonics = 3` stands for [1, 2, 3]."""
    return list(range(1, min(value, MAX_ORDER) + 1)) if type(value) is int else value


class Tone(Section):
    """A frequency, as an expression in t, and the multiples of it that the reference has."""

    frequency: Entry | None = None  # rad/s
    frequency_hz: Entry | None = None
    harmonics: Annotated[
        list[Annotated[Count, Field(ge=1)]],
        Field(min_length=1),
        BeforeValidator(_counted, json_schema_input_type=list[int] | int),
    ] = [1]

    def rotations(self) -> list[Expressions]:
        speed = f"({self.frequency})" if self.frequency_hz is None else f"2*pi*({self.frequency_hz})"
        angles = [f"{multiple}*Ts*{speed}" for multiple in self.harmonics]
        return [[[f"cos({angle})", f"sin({angle})"], [f"-sin({angle})", f"cos({angle})"]] for angle in angles]


def _listed(value: Json) -> Json:
    return [value] if isinstance(value, dict) else value


class ExosystemSection(Section):
    """Either S and Q, or any of tones, an offset and a ramp."""

    S: Matrix | None = None
    Q: Matrix | None = None
    tones: Annotated[list[Tone], BeforeValidator(_listed, json_schema_input_type=list[Tone] | Tone)] | None = None
    offset: bool | None = None
    ramp: bool | None = None
    w0: Numbers | None = None
    horizon: Positive

    @property
    def _blocks(self) -> list[Expressions]:
        polynomial: list[Expressions] = [[[1.0, "Ts"], [0.0, 1.0]]] if self.ramp else [[[1.0]]] * bool(self.offset)
        return [*(rotation for tone in self.tones or [] for rotation in tone.rotations()), *polynomial]

    @property
    def matrices(self) -> tuple[Expressions, list[float | str]]:
        """S, and the one row of Q."""
        if self.S and self.Q:
            return self.S, self.Q[0]
        order = sum(map(len, self._blocks))
        S: Expressions = []
        Q: list[float | str] = []
        for block in self._blocks:
            S += [[*[0.0] * len(Q), *row, *[0.0] * (order - len(Q) - len(row))] for row in block]
            Q += [1.0, *[0.0] * (len(block) - 1)]
        return S, Q

    @property
    def start(self) -> list[float] | None:
        """w(0) for a simulation. By default the n-th block is a sine of size 1/n², or starts at that size."""
        if self.w0 is not None or self.S:
            return self.w0
        return [x for n, block in enumerate(self._blocks, start=1) for x in (*[0.0] * (len(block) - 1), 1 / n**2)]

    def resolved(self, parameters: Mapping[str, Tolerance], sample_time: float) -> Self:
        self._require_one_form()
        table = self
        if self.S and self.Q:
            require_shape(self.S, len(self.S), len(self.S), "exosystem.S", "it is square")
            table = self.replaced(
                Q=require_shape(self.Q, 1, len(self.S), "exosystem.Q", "one column per state of the exosystem")
            )
        S, Q = table.matrices
        keys = ("exosystem.S", "exosystem.Q") if self.S else ("exosystem.tones",) * 2
        if len(S) > MAX_ORDER:
            raise InputError(f"has order {len(S)}; the limit is {MAX_ORDER}", key=keys[0])
        if self.w0 is not None:
            require_length(self.w0, len(S), "exosystem.w0", "one per state of the exosystem; a tone has two")
        if not 1 <= self.horizon / sample_time <= MAX_HORIZON:
            raise InputError(f"should span from 1 to {MAX_HORIZON:,} samples", key="exosystem.horizon")
        frequencies = [[tone.frequency or 0.0, tone.frequency_hz or 0.0] for tone in self.tones or []]
        for key, entries in zip(keys, (frequencies or S, [Q])):
            require_names(entries, [*parameters, "t", "k", "Ts"], key)
            for used in sorted(names_used(entries) & box_of(parameters).ranges.keys()):
                raise InputError(f"uses {used}, which is uncertain; the controller must know it exactly", key=key)
            require_one_k(entries, parameters, key)
        return table

    def _require_one_form(self) -> None:
        if self.S or self.Q:
            for key in ("tones", "offset", "ramp"):
                if getattr(self, key):
                    raise InputError("cannot be given beside S and Q; keep one form", key=f"exosystem.{key}")
        if not (self.S and self.Q) and not self._blocks:
            key = "exosystem.Q" if self.S else "exosystem.S"
            raise InputError("is missing; give S and Q, or tones = [{ frequency_hz = … }]", key=key)
        for place, tone in enumerate(self.tones or []):
            if (tone.frequency is None) == (tone.frequency_hz is None):
                raise InputError("needs either frequency, in rad/s, or frequency_hz", key=f"exosystem.tones[{place}]")
            if len(set(tone.harmonics)) < len(tone.harmonics):
                raise InputError("names a multiple twice", key=f"exosystem.tones[{place}].harmonics")


def require_one_k(entries: Json, parameters: Mapping[str, Tolerance], key: str) -> None:
    if "k" in parameters and "k" in names_used(entries):
        raise InputError("uses k, which is both the sample index and a parameter; rename the parameter", key=key)

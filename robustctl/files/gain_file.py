"""The gain file: gains, figures, and the certificate that lets anyone re-check them."""

from dataclasses import asdict, dataclass, field, fields
from typing import Literal, get_args

from ..errors import InputError, located
from ..runtime import Controller
from ..runtime.document import FORMAT_VERSION, MAX_GAIN_FILE_BYTES, Fields, Json, PathLike, read_document
from ..runtime.law import Law
from ..runtime.laws import law_of, method_name
from .writing import json_text, write

Basis = Literal["proved", "checked", "simulated", "informative"]
Side = Literal["upper", "lower"]


@dataclass(frozen=True)
class Figure:
    """A result, and how far it can be trusted.

    The basis is `proved` (a bound for every admissible parameter, re-checked by `verify`),
    `checked` (at finitely many points), `simulated`, or `informative` (it guarantees nothing). A proved figure is an
    upper bound, unless its `side` is "lower", as that of a margin is.
    """

    value: Json
    basis: Basis
    meaning: str = ""
    unit: str = ""
    assumes: str = ""
    side: Side = "upper"


@dataclass(frozen=True)
class GainFile:
    """The contents of a gain file, as plain lists, numbers and dictionaries."""

    method: str
    sample_time: float
    problem: dict[str, Json]
    gains: dict[str, Json]
    runtime: dict[str, Json]  # constants of the law that follow from the problem and the gains
    figures: dict[str, Figure] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    certificate: dict[str, Json] = field(default_factory=dict)
    provenance: dict[str, Json] = field(default_factory=dict)
    format_version: int = FORMAT_VERSION

    @classmethod
    def load(cls, path: PathLike) -> "GainFile":
        with located(file=path):
            document = Fields(read_document(path))
            tables = ("problem", "gains", "runtime", "certificate", "provenance")
            warnings = document.data.get("warnings", [])
            if not isinstance(warnings, list) or not all(isinstance(text, str) for text in warnings):
                raise document.error("warnings", "a list of sentences")
            figures = document.table("figures")
            return cls(
                method=method_name(document.data.get("method")),
                sample_time=document.positive("sample_time"),
                figures={name: _figure(figures.table(name)) for name in figures.data},
                warnings=warnings,
                format_version=document.count("format_version", FORMAT_VERSION),
                **{name: dict(document.table(name).data) for name in tables},
            )

    def save(self, path: PathLike) -> None:
        write(path, self.to_json())

    def to_json(self) -> str:
        text = json_text(self.to_dict()) + "\n"
        if (size := len(text.encode(errors="backslashreplace"))) > MAX_GAIN_FILE_BYTES:
            raise InputError(
                f"the gain file would take {size >> 20} MB, and could not be opened again, as the limit is "
                f"{MAX_GAIN_FILE_BYTES >> 20} MB; keep fewer rows of the problem's table"
            )
        return text

    def to_dict(self) -> dict[str, Json]:
        document = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        document["figures"] = {
            name: {
                key: value for key, value in asdict(figure).items() if value != "" and (key, value) != ("side", "upper")
            }
            for name, figure in self.figures.items()
        }
        return {"format_version": document.pop("format_version"), **document}

    def controller(self) -> Controller:
        """A fresh runtime controller."""
        return Controller(self.to_dict())


def control_law(file: GainFile) -> Law:
    return law_of(vars(file))


def law_inputs(file: GainFile) -> tuple[Fields, Fields, float]:
    """The arguments from which a law's module reads its gains."""
    return Fields(file.gains, "gains."), Fields(file.runtime, "runtime."), file.sample_time


def _figure(table: Fields) -> Figure:
    if "value" not in table or table.data.get("basis") not in get_args(Basis):
        raise InputError(f"needs a value and a basis, one of {', '.join(get_args(Basis))}", key=table.prefix[:-1])
    texts = {key: str(table.data.get(key, "")) for key in ("meaning", "unit", "assumes")}
    side: Side = "lower" if table.data.get("side") == "lower" else "upper"
    return Figure(table.data["value"], table.data["basis"], side=side, **texts)

"""What every problem file has, and validation with errors worded for people."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Literal, Self, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError, model_validator

from ..errors import InputError, RobustctlError, suggestion
from ..runtime.document import Json
from .labels import Label, Labels
from .names import require_one_spelling
from .references import Reading
from .values import AsKeyword, Count, Positive, Section

if TYPE_CHECKING:
    from ..proof.box import Box

Model = TypeVar("Model", bound=BaseModel)

FORMS = AS_LIST, AS_TABLE = "<list>", "<table>"  # tags of a key that has two forms; they are no part of its name


class DesignSection(Section):
    """The keys of `[design]` that every method has."""

    seed: Count = 0
    time_limit: Positive = 300.0
    solver: Annotated[Literal["clarabel", "scs"], AsKeyword] = "clarabel"


class ProblemBase(Section):
    """The top of every problem file."""

    method: str
    sample_time: Positive

    if TYPE_CHECKING:  # every method declares these itself, with its own types

        @property
        def design(self) -> DesignSection: ...

        @property
        def gains(self) -> Section | None: ...

        @property
        def box(self) -> "Box": ...

    @model_validator(mode="after")
    def _resolve(self) -> Self:
        require_one_spelling(self.expressions())
        return self.resolved()

    def resolved(self) -> Self:
        """The problem as parsed, checked across its keys, and with all that follows from them filled in."""
        return self

    @property
    def labels(self) -> Labels:
        return Labels()

    @property
    def port_labels(self) -> Mapping[str, Sequence[Label]]:
        """For the entries of the law's arguments and of its output u, where they are known."""
        inputs, outputs, states = self.labels
        return {"r": outputs, "y": outputs, "x": states, "u": inputs}

    def expressions(self) -> list[Json]:
        """All entries that may use `[parameters]`, in nested lists."""
        return []

    def doubts(self) -> Iterable[str]:
        """Warnings about what is valid, but is probably not what was meant."""
        return ()


def validate(model: type[Model], raw: Json, reading: Reading | None = None, prefix: str = "") -> Model:
    """`raw` as a `model`. File references are allowed only with a `reading`."""
    try:
        return model.model_validate(raw, context=reading)
    except RecursionError:
        raise InputError("is nested too deeply", key=prefix.rstrip(".") or None) from None
    except ValidationError as failure:
        # A misspelt key is also reported as a missing one; the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    location = tuple(part for part in error["loc"] if part not in FORMS)
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, RobustctlError):
        message = f"{cause.file}: {cause.message}" if cause.file else cause.message
        raise InputError(message, key=prefix + ".".join(filter(None, (key, cause.key))))
    if error["type"] == "extra_forbidden":
        message = f"unknown key; {_intended(model, location)}"
    elif error["type"] == "missing":
        message = "is missing; add it (`robustctl init` writes a complete example)"
    elif error["type"] in ("model_type", "dict_type"):
        message = "should be a table"
    else:
        message = f"{error['msg'].removeprefix('Input ')}, not {str(error['input'])[:40]}"
    raise InputError(message, key=prefix + key)


def require_key(model: type[BaseModel], parts: Sequence[str]) -> None:
    """Refuse a key that is in no table of the `model`, as far as the model has tables with fixed keys."""
    sections = dict(_sections(model, ()))
    for depth, name in enumerate(parts):
        section = sections.get(tuple(parts[:depth]))
        if section and not name.isdigit() and name not in section.model_fields:
            location = tuple(parts[: depth + 1])
            raise InputError(f"unknown key; {_intended(model, location)}", key=".".join(location))


def _intended(model: type[BaseModel], location: tuple[int | str, ...]) -> str:
    *parents, name = map(str, location)
    sections = dict(_sections(model, ()))
    for path, section in sections.items():
        if name in section.model_fields and path[-1:] != (name,):
            return f"it belongs in [{'.'.join(path)}]" if path else "it belongs at the top, before any [table]"
    here = sections.get(tuple(part for part in parents if not part.isdigit()), model)
    return suggestion(name, here.model_fields)


def _sections(annotation: Json, path: tuple[str, ...]) -> Json:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield path, annotation
        for name, entry in annotation.model_fields.items():
            yield from _sections(entry.annotation, (*path, name))
    for argument in () if get_origin(annotation) is dict else get_args(annotation):  # a dict has keys of any name
        yield from _sections(argument, path)

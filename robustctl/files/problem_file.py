"""Reads a problem's TOML, applies overrides, and words schema errors for people."""

import re
import tomllib
from collections.abc import Mapping
from copy import deepcopy
from typing import Annotated, Any, Literal, Self, TypeVar, get_args

from pydantic import BaseModel, ValidationError, model_validator

from ..errors import InputError, RobustctlError, suggestion
from ..runtime.document import PathLike, read_text
from .values import AsWord, Count, Folder, Positive, Section

MAX_PROBLEM_BYTES = 2 << 20

_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "“": '"', "”": '"', "\u00a0": " ", "\u200b": None})

Model = TypeVar("Model", bound=BaseModel)


class DesignSection(Section):
    """The keys of `[design]` that every method has."""

    seed: Count = 0
    time_limit: Positive = 300.0
    solver: Annotated[Literal["clarabel", "scs"], AsWord] = "clarabel"


class ProblemBase(Section):
    """The top of every problem file."""

    method: str
    sample_time: Positive

    @model_validator(mode="after")
    def _settle(self) -> Self:
        self.settle()
        return self

    def settle(self) -> None:
        """Check what involves several keys, and fill in what follows from them through `amend`."""


def amend(section: Section, **values: Any) -> None:
    """Replace values while a problem is being validated. Sections are frozen to everything else."""
    section.__dict__.update(values)


def read_toml(path: PathLike) -> dict[str, Any]:
    text = read_text(path, MAX_PROBLEM_BYTES).translate(_TYPOGRAPHY)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        if text.lstrip().startswith("{"):
            advice = "this looks like a gain file, and a problem file is needed"
        elif re.search(r"=\s*[-+]?\d+,\d", line):
            advice = "write numbers with a decimal point"
        elif "\\" in line:
            advice = "write paths with forward slashes, or in single quotes"
        elif "overwrite" in str(error) or "twice" in str(error):
            advice = "each key and table may appear once"
        else:
            advice = 'put expressions and MATLAB matrices in quotes, like "-R/L" or "[0 1; -2 -3]"'
        shown = f" in `{line[:60]}`" if line else ""
        raise InputError(f"is not valid TOML: {str(error)[:200]}{shown}; {advice}", file=str(path)) from None


def parse_value(text: str) -> Any:
    """A value from the command line: TOML where that parses, and else the text itself."""
    text = text.translate(_TYPOGRAPHY).strip()
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return float(text) if re.fullmatch(r"[-+]?(\d+\.|\.\d+)([eE][-+]?\d+)?", text) else text


def overridden(raw: Mapping[str, Any], overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """A copy of `raw` with keys such as `design.kp_max` or `gains.Kp[0][0]` set. None removes a key."""
    result = deepcopy(dict(raw))
    for key, value in (overrides or {}).items():
        *parents, last = [part for part in re.split(r"[.\[\]]", key) if part] or [""]
        place: Any = result
        try:
            for part in parents:
                if isinstance(place, dict) and last in ("nominal", "range", "percent") and part == parents[-1]:
                    place[part] = _as_table(place.get(part, {}), last)
                place = place[int(part)] if isinstance(place, list) else place.setdefault(part, {})
            if isinstance(place, list):
                place[int(last)] = value
            elif value is None:
                place.pop(last, None)
            else:
                place[last] = value
        except (ValueError, IndexError, AttributeError, TypeError):
            raise InputError("does not name a key or list entry of this problem", key=key) from None
    return result


def _as_table(quantity: Any, setting: str) -> Any:
    """A quantity as a table in which `setting` can be given without clashing with its rival."""
    if isinstance(quantity, str) and len(parts := re.split(r"±|\+/-", quantity)) == 2:
        if setting == "nominal" and not parts[1].strip().endswith("%"):
            raise ValueError
        quantity = {"nominal": parts[0], "percent": parts[1].strip().removesuffix("%")}
    if not isinstance(quantity, dict):
        return {} if isinstance(quantity, list) else {"nominal": quantity}
    rival = {"range": "percent", "percent": "range"}.get(setting)
    return {key: value for key, value in quantity.items() if key != rival}


def validate(model: type[Model], raw: Any, folder: Folder | None = None, prefix: str = "") -> Model:
    """`raw` as a `model`. File references are allowed only with a `folder`."""
    try:
        return model.model_validate(raw, context=folder)
    except RecursionError:
        raise InputError("is nested too deeply", key=prefix.rstrip(".") or None) from None
    except ValidationError as failure:
        # A misspelt key is also reported as a missing one; the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in error["loc"]).lstrip(".")
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, RobustctlError):
        message = f"{cause.file}: {cause.message}" if cause.file else cause.message
        raise InputError(message, key=prefix + ".".join(filter(None, (key, cause.key))))
    if error["type"] == "extra_forbidden":
        message = f"unknown key; {_intended(model, error['loc'])}"
    elif error["type"] == "missing":
        message = "is missing; add it (`robustctl init` writes a complete example)"
    elif error["type"] in ("model_type", "dict_type"):
        message = "should be a table"
    else:
        message = f"{error['msg'].removeprefix('Input ')}, not {str(error['input'])[:40]}"
    raise InputError(message, key=prefix + key)


def _intended(model: type[BaseModel], location: tuple[int | str, ...]) -> str:
    *parents, name = map(str, location)
    sections = dict(_sections(model, ()))
    for path, section in sections.items():
        if name in section.model_fields:
            return f"it belongs in [{'.'.join(path)}]" if path else "it belongs at the top, before any [table]"
    here = sections.get(tuple(part for part in parents if not part.isdigit()), model)
    return getattr(here, "hints", {}).get(name) or suggestion(name, here.model_fields)


def _sections(annotation: Any, path: tuple[str, ...]) -> Any:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield path, annotation
        for name, entry in annotation.model_fields.items():
            yield from _sections(entry.annotation, (*path, name))
    for argument in get_args(annotation):
        yield from _sections(argument, path)

"""The control laws. The module `name` (with _ for -) has `build(gains, constants, sample_time) -> Law`."""

from collections.abc import Mapping
from importlib import import_module

from ...errors import InputError, suggestion
from ..document import Fields, Json
from ..law import Law

METHODS = ("pid", "pi-nu", "tv-impc", "drc-ed", "stepper")


def method_name(text: object) -> str:
    """The registered name for a method as somebody typed it."""
    if not isinstance(text, str):
        raise InputError(f"is missing or not text; choose from {', '.join(METHODS)}", key="method")
    for name in METHODS:
        if "".join(filter(str.isalnum, text.lower().replace("ν", "nu"))) == name.replace("-", ""):
            return name
    raise InputError(f"unknown method '{text[:40]}'; {suggestion(text[:40], METHODS)}", key="method")


def law_of(document: Mapping[str, Json]) -> Law:
    """The law that a gain file describes."""
    module = import_module(f".{method_name(document.get('method')).replace('-', '_')}", __name__)
    fields = Fields(document)
    try:
        law: Law = module.build(fields.table("gains"), fields.table("runtime"), fields.positive("sample_time"))
        _ = law.program
    except ArithmeticError as error:
        raise fields.error("gains", f"usable numbers ({error})") from None
    return law

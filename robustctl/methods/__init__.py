"""The design methods, one folder each. `contract.py` says what a method is; `runtime.laws.METHODS` names them."""

from importlib import import_module
from importlib.resources import files
from typing import TYPE_CHECKING

from ..runtime.laws import method_name

if TYPE_CHECKING:
    from ..files.problem_file import ProblemBase
    from .contract import Method


def load_method(name: object) -> "Method[ProblemBase]":
    """The method as somebody typed its name. Hand it only problems of its own `problem_type`."""
    method: Method[ProblemBase] = import_module(f".{_folder(name)}", __name__).METHOD
    return method


def example(name: str) -> str:
    return (files(__name__) / _folder(name) / "example.toml").read_text("utf-8")


def _folder(name: object) -> str:
    return method_name(name).replace("-", "_")

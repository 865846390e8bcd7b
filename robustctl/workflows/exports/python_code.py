"""Prints a law's trace as one Python file that needs only the standard library."""

import inspect
import re
from collections.abc import Callable

from ...runtime.arithmetic import ELEMENTARY, float_divide, float_floor, float_power, like_c
from ...runtime.controller import PYTHON_SYNTAX, floats_of
from ...runtime.law import Port, Status
from ...runtime.trace import python_literal, trace
from .statement import Export, printable

_SYNTAX = {**PYTHON_SYNTAX, "divide": "divide({}, {})", "pow": "power({}, {})"}
# These are copied from the runtime's own source, so that the two cannot differ.
_SHARED: list[Callable[..., object]] = [Status, Port, floats_of, like_c, float_divide, float_power, float_floor]


def source(export: Export) -> str:
    """Text from the gain file goes into comments and nowhere else."""
    law, memory = export.law, export.law.memory()
    state = [f"s{i}" for i in range(len(memory))]
    names = [[f"{port.name}[{i}]" for i in range(port.size)] for port in law.ports]
    assignments, (u, updated) = law.program.spell(_SYNTAX, python_literal, [state, *names])
    step = [
        *(f"{port.name} = floats_of({port.name}, PORTS[{i}])" for i, port in enumerate(law.ports)),
        f"{', '.join(state)} = self._memory",
        *(f"{name} = {value}" for name, value, _ in assignments),
        *_listed("self._memory =", updated),
        f"return ({', '.join(u)},)",
    ]
    takeover = [f'raise InputError("a {export.file.method} controller cannot take over a running output", key="u")']
    if law.takeover:
        program = trace(lambda u: [law.memory(u)], law.outputs)
        steps, (entries,) = program.spell(_SYNTAX, python_literal, [[f"u[{i}]" for i in range(law.outputs)]])
        takeover = [
            f'u = floats_of(u, Port("u", {law.outputs}, "output"))',
            "if not all(map(isfinite, u)):",
            '    raise InputError("should be finite", key="u")',
            *(f"{name} = {value}" for name, value, _ in steps),
            *_listed("self._memory =", entries),
        ]
    called = set(re.findall(r"(\w+)\(", " ".join(step + takeover)))
    functions = [f'{name} = like_c("{name}")' for name in ELEMENTARY if name in called]
    comments = (f"# {printable(line)}".rstrip() for line in (*export.statement(), "", *export.port_lines()))
    keywords = ", ".join(port.name + f"=(0.0,) * {port.size}" * port.unused for port in law.ports)
    return _TEMPLATE.format(
        comments="\n".join(comments),
        shared="\n\n".join(map(inspect.getsource, _SHARED)),
        functions="\n".join(functions),
        ports="".join(f"    {port!r},\n" for port in law.ports),
        method=export.file.method,
        sample_time=export.file.sample_time,
        digest=export.digest,
        initial=", ".join(map(python_literal, memory)),
        takeover="\n        ".join(takeover),
        call=", ".join(f"{port.name}=..." for port in law.ports),
        keywords=keywords,
        step="\n        ".join(step),
    )


def _listed(start: str, entries: list[str]) -> list[str]:
    return [f"{start} [", *(f"    {entry}," for entry in entries), "]"]


_TEMPLATE = '''\
{comments}
"""Make one Controller(), and call its step({call}) once every sample_time seconds."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import IntFlag
from math import inf, isfinite, nan
from typing import Any as Json
from typing import NamedTuple

__all__ = ["Controller", "Status"]


class InputError(ValueError):
    def __init__(self, message, key=""):
        super().__init__(f"{{key}}: {{message}}" if key else message)


{shared}

divide, power, floor = float_divide, float_power, float_floor
{functions}
PORTS = (
{ports})


class Controller:
    method = "{method}"
    sample_time = {sample_time!r}
    gain_file_sha256 = "{digest}"
    inputs = {{port.name: port.size for port in PORTS}}

    def __init__(self):
        self.reset()

    @property
    def status(self):
        """What happened in the latest step."""
        return Status(int(self._memory[-1]))

    def reset(self, *, u=None):
        """Forget the past and clear a fault. With `u`, the next output is exactly `u`, if the method can do that."""
        if u is None:
            self._memory = [{initial}]
            return
        {takeover}

    def step(self, *, {keywords}):
        """One sample. Returns a tuple of floats, one per actuator."""
        {step}
'''

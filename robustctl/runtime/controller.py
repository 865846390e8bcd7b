"""A law with a memory, compiled to one flat Python function."""

import math
from collections.abc import Callable, Mapping

from ..errors import InputError, located
from .arithmetic import ON_FLOATS
from .document import Json, PathLike, read_document
from .law import Law, Port, Status
from .laws import law_of
from .trace import INFIX, python_literal

PYTHON_SYNTAX = {
    **{name: f"{name}({{}})" for name in (*ON_FLOATS, "abs")},
    **INFIX,
    "pow": "pow({}, {})",
    "and": "({} and {})",
    "or": "({} or {})",
    "where": "({1} if {0} else {2})",
}


class Controller:
    """A running controller. Call `step` once every `sample_time` seconds.

    `step(r=…, y=…)` returns a tuple of floats, one per actuator. `inputs` lists the keywords that this
    controller takes and their lengths; an input of length one may be a plain number.
    """

    step: Callable[..., tuple[float, ...]]

    def __init__(self, document: Mapping[str, Json]) -> None:
        self._document = document
        self._law = law_of(document)
        self._memory = self._law.memory()
        self.method: str = document["method"]
        self.sample_time: float = document["sample_time"]
        self.inputs = {port.name: port.size for port in self._law.ports}
        self.step = compile_step(self._law, self._memory)

    @property
    def status(self) -> Status:
        """What happened in the latest step."""
        return Status(int(self._memory[-1]))

    def reset(self, *, u: Json = None) -> None:
        """Forget the past and clear a fault. With `u`, a PID or PIν controller's next output is exactly `u`."""
        if u is not None:
            if self._law.takeover is None:
                raise InputError(f"a {self.method} controller cannot take over a running output", key="u")
            u = floats_of(u, Port("u", self._law.outputs, "output"))
            if not all(map(math.isfinite, u)):
                raise InputError("should be finite", key="u")
        self._memory[:] = self._law.memory(u)

    def __reduce__(self) -> tuple[Json, ...]:
        # A copy must get a step function of its own, or both would share one memory.
        return Controller, (self._document,), list(self._memory)

    def __setstate__(self, memory: list[float]) -> None:
        self._memory[:] = memory


def load(path: PathLike) -> Controller:
    """The controller in a gain file, ready for its first step."""
    with located(file=path):
        return Controller(read_document(path))


def compile_step(law: Law, memory: list[float], *, announce: bool = True) -> Callable[..., tuple[float, ...]]:
    """A function that does `law.guarded` on `memory` in place, at the speed of hand-written code.

    The source is made of this module's templates and of floats; no text from a file is in it.
    """
    state = [f"s{i}" for i in range(len(memory))]
    names = [[f"{port.name}{i}" for i in range(port.size)] for port in law.ports]
    assignments, (u, updated) = law.program.spell(PYTHON_SYNTAX, python_literal, [state, *names])
    lines = []
    for i, (port, entries) in enumerate(zip(law.ports, names)):
        listed, slow = f"{', '.join(entries)},", f"floats({port.name}, ports[{i}])"
        if port.size == 1:
            lines.append(f"{entries[0]} = {port.name} if type({port.name}) is float else {slow}[0]")
        else:
            convert = "; ".join(f"{entry} = float({entry})" for entry in entries)
            lines += [f"try: {listed} = {port.name}; {convert}", f"except (TypeError, ValueError): {listed} = {slow}"]
    lines.append(f"{', '.join(state)} = memory")
    lines.append("try:")
    lines += [f"    {name} = {value}" for name, value, _ in assignments]
    lines.append(f"    u = ({', '.join(u)},); memory[:] = {', '.join(updated)}")
    vectors = ", ".join(f"[{', '.join(entries)}]" for entries in names)
    lines.append(f"except ZeroDivisionError: u = careful({vectors})")
    lines += [f"if memory[-1] != {state[-1]}: announce({state[-1]}, memory[-1])"] * announce + ["return u"]

    def careful(*inputs: Json) -> tuple[float, ...]:
        # Python raises where C gives a non-finite value. On floats, the law's `divide` does as C does.
        u, memory[:] = law.guarded(memory, *inputs)
        return tuple(u)

    scope: dict[str, Json] = {**ON_FLOATS, "inf": math.inf, "nan": math.nan, "ports": law.ports, "memory": memory}
    scope |= {"floats": floats_of, "announce": _announce, "careful": careful}
    keywords = (port.name + f"=(0.0,) * {port.size}" * port.unused for port in law.ports)
    header = f"def step(*, {', '.join(keywords)}):"
    exec("\n    ".join([header, *lines]), scope)
    return scope["step"]


def floats_of(value: Json, port: Port) -> list[float]:
    """Any number, sequence or column vector of the right length, as floats."""
    if hasattr(value, "ravel"):
        value = value.ravel().tolist()
    try:
        entries = [float(x) for x in value] if hasattr(value, "__iter__") else [float(value)]
    except (TypeError, ValueError):
        entries = []
    if isinstance(value, str) or len(entries) < port.size or (len(entries) > port.size and not port.derivatives):
        raise InputError(f"should be {port.size} number{'s' * (port.size > 1)}: {port.meaning}", key=port.name)
    return entries[: port.size]


def _announce(before: float, after: float) -> None:
    raised = Status(int(after) & ~int(before))
    for status, message in (
        (Status.OUTSIDE, "the controller is outside the region that it was designed for"),
        (Status.FAULT, "controller fault: the output is zero until reset()"),
    ):
        if status in raised:
            import logging

            logging.getLogger("robustctl.runtime").warning(message)

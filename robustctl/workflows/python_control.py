"""To and from python-control, which is an optional extra."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, located
from ..files.gain_file import GainFile, control_law
from ..files.overrides import overridden
from ..files.writing import json_ready
from ..methods import load_method
from ..plants.description import Plant
from ..runtime.controller import compile_step
from ..runtime.document import Json
from ..runtime.laws import method_name
from .loading import GainSource, path_of


def _control() -> Any:
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed; install robustctl's `control` extra") from None
    return control


def _plant_table(system: Any, disturbances: int) -> dict[str, Json]:
    """The system in the keys of `[plant]`. A transfer function stays one, so it gets no states that nobody chose."""
    control = _control()
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise InputError(
            f"is a {type(system).__name__}, and a linear model is needed; give a StateSpace or a TransferFunction",
            key="system",
        )
    if system.dt is None:
        raise InputError("has dt=None, so it could be in either time; give it dt=0, or its sample time", key="system")
    if not 0 <= disturbances < system.ninputs:
        raise InputError(f"should leave at least one of the {system.ninputs} inputs for control", key="disturbances")
    discrete, inputs = system.isdtime(strict=True), system.ninputs - disturbances
    table: dict[str, Json] = {"time": "discrete" if discrete else "continuous"}
    if isinstance(system, control.StateSpace):
        (B, E), (D, F) = (np.hsplit(np.asarray(M, dtype=float), [inputs]) for M in (system.B, system.D))
        table |= {"A": system.A, "B": B, "C": system.C} | ({"E": E} if disturbances else {})
        return json_ready(table | {name: M for name, M in (("D", D), ("F", F)) if M.any()})
    letter = "sz"[discrete]
    rows = [
        [f"({_polynomial(num, letter)})/({_polynomial(den, letter)})" for num, den in zip(*pair)]
        for pair in zip(system.num, system.den)
    ]
    table["tf"] = [row[:inputs] for row in rows]
    return table | ({"disturbance_tf": [row[inputs:] for row in rows]} if disturbances else {})


def _is_plant(annotation: object) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Plant)


def _polynomial(coefficients: Sequence[float], letter: str) -> str:
    powers = reversed(range(len(coefficients)))
    return " + ".join(f"{float(c)!r}" + f"*{letter}^{k}" * bool(k) for c, k in zip(coefficients, powers) if c) or "0"


def from_control(
    system: Any,
    method: str,
    *,
    sample_time: float | None = None,
    disturbances: int = 0,
    settings: Mapping[str, Json] | None = None,
) -> dict[str, Json]:
    """A problem whose plant is a python-control system, ready for `design`.

    The system's last `disturbances` inputs are disturbances. For `drc-ed` it is the current loop. The states of a
    StateSpace are taken to be measured; a TransferFunction is controlled from its outputs. `settings`
    gives the rest of the problem, as tables or as dotted keys such as "signals.reference".
    """
    method, plant, settings = method_name(method), _plant_table(system, disturbances), dict(settings or {})
    if sample_time is not None and settings.get("sample_time", sample_time) != sample_time:
        raise InputError("is given twice, as an argument and in the settings; keep one", key="sample_time")
    sample_time = settings.pop("sample_time", sample_time)
    tables = load_method(method).problem_type.model_fields
    key = next((key for key, entry in tables.items() if _is_plant(entry.annotation)), None)
    if key is None:
        raise InputError(f"{method} describes its plant by a datasheet, not by a linear system", key="method")
    if plant["time"] == "discrete" and system.dt is not True:
        if sample_time not in (None, system.dt):
            raise InputError(f"differs from the system's own, {system.dt:g}", key="sample_time")
        sample_time = float(system.dt)
    if sample_time is None:
        raise InputError("is missing; give the controller's period in seconds", key="sample_time")
    problem = {"method": method, "sample_time": sample_time, key: plant}
    for table in [key for key, value in settings.items() if key in problem and isinstance(value, Mapping)]:
        settings |= {f"{table}.{key}": value for key, value in settings.pop(table).items()}
    return overridden(problem, settings)


def to_control(gains: GainSource, *, name: str = "controller") -> Any:
    """The controller as a discrete-time nonlinear I/O system, limits and guards included.

    Inputs are labelled r[0], …, y[0], … like the keywords of `step`, and outputs u[0], … Its state is the
    runtime's memory less its value at the start, so python-control's default of zero is a fresh controller.
    """
    with located(file=path_of(gains)):
        file = gains if isinstance(gains, GainFile) else GainFile.load(gains)
        traced = control_law(file)
    start, memory = np.array(traced.memory()), traced.memory()
    step = compile_step(traced, memory, announce=False)
    ends = np.cumsum([port.size for port in traced.ports])

    def output(_t: float, state: Any, inputs: Any, _params: Any) -> Any:
        memory[:] = (state + start).tolist()
        return np.array(step(**{port.name: inputs[end - port.size : end] for port, end in zip(traced.ports, ends)}))

    def update(t: float, state: Any, inputs: Any, params: Any) -> Any:
        output(t, state, inputs, params)
        return memory - start

    return _control().nlsys(
        update,
        output,
        inputs=[f"{port.name}[{i}]" for port in traced.ports for i in range(port.size)],
        outputs=[f"u[{i}]" for i in range(traced.outputs)],
        states=len(start),
        dt=file.sample_time,
        name=name,
    )

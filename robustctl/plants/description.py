"""The `[plant]` table, which every method reads through this one class."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr

from ..errors import InputError, located
from ..files.labels import Label, Labels
from ..files.names import names_used, require_names
from ..files.values import AsKeyword, Count, Entries, Entry, Matrix, Section, require_length, require_shape
from ..proof.box import Box, thinned
from ..runtime.document import Json
from ..runtime.expression import Tree, parse
from .forms import from_matrices, from_transfer_functions
from .model import PlantModel
from .parameters import MAX_UNCERTAIN, Tolerance, box_of, require_finite
from .transfer import require_weight

MAX_DELAY = 64  # samples; a longer wait is a dead time
MAX_VERTICES = 1024
_CORNERS_TRIED = 70  # for a quick message; the proofs cover the whole box

MATRIX_KEYS = ("A", "B", "C", "D", "E", "F", "N")
_TRANSFER_KEYS = ("tf", "num", "den", "disturbance_tf")

# What a plant may have that a method must honour or refuse, and what to do where it is refused.
_FEATURES = {
    "D": ("an input that feeds straight through to an output", "add the lag of the actuator or the sensor"),
    "E": ("a disturbance", "leave it out"),
    "F": ("a disturbance at the output", "leave it out"),
    "N": ("a bounded nonlinearity", "leave it out"),
    "time": ("a discrete model", "give the continuous one"),
    "delay": ("a delay", "choose a method that does"),
    "dead_time": ("a dead time", "choose a method that does"),
    "unmodelled": ("unmodelled dynamics", "choose a method that does"),
    **dict.fromkeys(("inputs", "outputs", "states"), ("labels here", "leave them out")),
}


def _listed(value: Json) -> Json:
    return [value] if isinstance(value, str) else value


Names = Annotated[
    list[Annotated[str, Field(min_length=1, max_length=80)]],
    BeforeValidator(_listed, json_schema_input_type=list[str] | str),
]


class Vertex(Section):
    """ẋ = A x + B u + E d + N g and y = C x + D u + F d, where g is any bounded nonlinearity."""

    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    E: Matrix | None = None
    F: Matrix | None = None
    N: Matrix | None = None

    def given(self) -> dict[str, Json]:
        return {name: rows for name in MATRIX_KEYS if (rows := getattr(self, name)) is not None}


class Plant(Vertex):
    """Matrices, vertices, a transfer function, or num and den in falling powers of s or z."""

    vertices: Annotated[list[Vertex], Field(min_length=1, max_length=MAX_VERTICES)] | None = None
    tf: Matrix | None = None
    disturbance_tf: Matrix | None = None
    num: Entries | None = None
    den: Entries | None = None
    time: Annotated[Literal["continuous", "discrete"], AsKeyword] = "continuous"
    delay: Annotated[Count, Field(le=MAX_DELAY)] = 0
    dead_time: Entries | None = None
    unmodelled: Entry | None = None
    inputs: Names | None = None
    outputs: Names | None = None
    states: Names | None = None

    _model: PlantModel = PrivateAttr()

    @property
    def model(self) -> PlantModel:
        """The plant in state space. Only a `resolved` plant has one."""
        return self._model

    @property
    def labels(self) -> Labels:
        return Labels(*([Label.of(text) for text in texts or []] for texts in (self.inputs, self.outputs, self.states)))

    @property
    def weight(self) -> Tree | None:
        """`unmodelled`, as an expression."""
        return None if self.unmodelled is None else parse(self.unmodelled).tree

    def expressions(self) -> list[Json]:
        tables = [list(vertex.given().values()) for vertex in (self, *(self.vertices or []))]
        return [*tables, *(getattr(self, key) for key in (*_TRANSFER_KEYS, "dead_time", "unmodelled"))]

    def box(self, parameters: Mapping[str, Tolerance]) -> Box:
        """The box of the parameters that the plant depends on."""
        return box_of({**parameters, **self.model.hull}, self.model.names | names_used(self.unmodelled))

    def resolved(
        self,
        parameters: Mapping[str, Tolerance],
        table: str = "plant",
        *,
        loaded: bool = False,
        companion: bool = False,
    ) -> Self:
        """The plant checked, with its shapes settled and its `model` built. Errors name keys of `table`.

        If `loaded`, a transfer function with no disturbance of its own gets one at each input. With `companion`, num
        and den get the states of the controllable canonical form.
        """
        try:
            plant = self._as_transfer(parameters) if self.tf or self.num or self.den else self._as_matrices(parameters)
            require_names(plant.dead_time, parameters, "dead_time")
            if plant.time == "discrete" and any(plant.dead_time or []):
                raise InputError(
                    "is for a continuous plant; give a discrete one's in samples, as delay", key="dead_time"
                )
            if plant.tf or plant.den:
                model = from_transfer_functions(plant, parameters, loaded=loaded, companion=companion)
            else:
                model = from_matrices(plant, parameters)
            plant._model = replace(model, discrete=plant.time == "discrete", delay=plant.delay)
            plant._require_consistent(parameters)
            return plant
        except InputError as error:
            error.key = f"{table}.{error.key}" if error.key else table
            raise

    def with_input_load(self) -> Self:
        """With one disturbance for each path, which goes wherever that path's input does."""
        plant, matrices = self.model_copy(), self.model.matrices
        plant._model = replace(self.model, matrices={**matrices, "E": matrices["B"], "F": matrices["D"]})
        return plant

    def _as_transfer(self, parameters: Mapping[str, Tolerance]) -> Self:
        for key in ("A", "B", "C", "D", "E", "N", "vertices", "states", *(("num", "den") if self.tf else ())):
            if getattr(self, key) is not None:
                why = "; its states are not yours, so use disturbance_tf for a load" * (key == "E")
                raise InputError(f"cannot be given beside {'tf' if self.tf else 'num and den'}{why}", key=key)
        changes: dict[str, Json] = {}
        for key in () if self.tf else ("num", "den"):
            if not (values := getattr(self, key)) or not any(values):
                raise InputError("is missing or zero; give both num and den", key=key)
            require_names(values, parameters, key)
            changes[key] = values[next(i for i, x in enumerate(values) if x != 0) :]
        letters = names_used([self.tf, self.disturbance_tf]) & ({"s", "z"} - parameters.keys())
        if letters == {"z"} and "time" not in self.model_fields_set:
            changes["time"] = "discrete"
        letter, other = "zs" if changes.get("time", self.time) == "discrete" else "sz"
        for key in ("tf", "disturbance_tf"):
            if other in letters & names_used(getattr(self, key)):
                raise InputError(
                    f"has {other} in it, but the plant is {self.time}; use {letter}, or change time", key=key
                )
            require_names(getattr(self, key), [*parameters, letter], key)
        outputs = len(self.tf or [1])
        for key in ("disturbance_tf", "F"):
            if (rows := getattr(self, key)) is not None:
                changes[key] = require_shape(rows, outputs, None, key, "one row per output")
        if self.disturbance_tf and self.F:
            raise InputError("cannot be given beside disturbance_tf; add it to that", key="F")
        require_names(self.F, parameters, "F")
        return self.model_copy(update=changes)

    def _as_matrices(self, parameters: Mapping[str, Tolerance]) -> Self:
        if self.disturbance_tf:
            raise InputError("needs tf, or num and den; with matrices, use E and F", key="disturbance_tf")
        if not self.vertices:
            return self.model_copy(update=_shaped(self.given(), parameters))
        shared, vertices, shapes = self.given(), [], []
        for index, vertex in enumerate(self.vertices):
            for name in sorted(vertex.given().keys() & shared.keys()):
                raise InputError("is also given for all vertices; keep one", key=f"vertices[{index}].{name}")
            try:
                matrices = _shaped(shared | vertex.given(), parameters)
            except InputError as error:
                error.key = error.key if (error.key or " ")[0] in shared else f"vertices[{index}].{error.key}"
                raise
            shapes.append({name: (len(rows), len(rows[0])) for name, rows in matrices.items()})
            if shapes[-1] != shapes[0]:
                raise InputError("should have the same matrices and sizes as the first", key=f"vertices[{index}]")
            vertices.append(vertex.model_copy(update={name: matrices[name] for name in vertex.given()}))
        return self.model_copy(update={name: matrices[name] for name in shared} | {"vertices": vertices})

    def _require_consistent(self, parameters: Mapping[str, Tolerance]) -> None:
        for name in sorted(self.model.hull.keys() & parameters.keys()):
            raise InputError(f"needs the name {name} for itself; rename that parameter", key="vertices")
        require_names(self.unmodelled, [*parameters, "s"], "unmodelled")
        box = self.box(parameters)
        if len(box.ranges) > MAX_UNCERTAIN:
            raise InputError(
                f"need {len(self.model.hull)} uncertain parameters of their own, and the limit is {MAX_UNCERTAIN} in "
                "all; give fewer, or write the matrices in terms of [parameters]",
                key="vertices",
            )
        for key, count in zip(("states", "inputs", "outputs"), self.model.sizes):
            if (labels := getattr(self, key)) is not None:
                require_length(labels, count, key, f"one label for each of the {key}")
        self._require_defined(box)
        with located(key="unmodelled"):
            require_weight(self.weight, parameters)

    def _require_defined(self, box: Box) -> None:
        """Refuse a plant that is undefined or not causal at the nominal point or at a corner."""
        for name, rows in (*self.given().items(), ("num", [self.num or [0]]), ("den", [self.den or [0]])):
            require_finite(rows, box, name)
        points = box.landmarks()
        for point, values in ((point, box.values(point)) for point in thinned(points, _CORNERS_TRIED)):
            if not all(np.isfinite(M).all() for M in (*self.model.at(values), self.model.dead_times.at(values))):
                raise InputError(f"is not finite, or loses a pole, at {box.describe(point)}; change it or the ranges")
        for point in box.survey() if self.model.dead_times.names else points[:1]:
            values = box.values(point)
            if (shortest := self.model.dead_times.at(values).min()) < 0:
                raise InputError(
                    f"is not causal: it has a dead time of {shortest:g} s at {box.describe(point)}; write a dead time "
                    "L as exp(-L*s), with L at least zero",
                    key="dead_time" if self.dead_time else "tf",
                )

    def features(self) -> Iterator[tuple[str, str]]:
        """What the plant has of `_FEATURES`, each with the key that brings it."""
        model, form = self.model, "tf" if self.tf else "num" if self.num else ""
        if not model.matrices["D"].is_zero:
            yield "D", form or "D"
        if not model.dead_times.is_zero:
            yield "dead_time", "dead_time" if self.dead_time else form
        if model.discrete:
            yield "time", "time"
        if self.disturbance_tf:
            yield from ((name, "disturbance_tf") for name in "EF" if not model.matrices[name].is_zero)
        for key in ("E", "F", "N", "delay", "unmodelled", "inputs", "outputs", "states"):
            if any(getattr(table, key, None) not in (None, 0) for table in (self, *(self.vertices or []))):
                yield key, key

    def require_only(self, honoured: Collection[str], method: str, table: str = "plant") -> None:
        """Refuse, by its key, whatever the method would otherwise ignore."""
        for feature, key in self.features():
            if feature not in honoured:
                what, advice = _FEATURES[feature]
                raise InputError(f"{method} cannot take {what}; {advice}", key=f"{table}.{key}")


def _shaped(given: Mapping[str, Json], parameters: Collection[str]) -> dict[str, Json]:
    """The matrices with shapes that fit each other."""
    for name in sorted({"A", "B", "C"} - given.keys()):
        raise InputError("is missing; give A, B and C, or tf, or num and den", key=name)
    result, n = dict(given), len(given["A"])

    def shape(name: str, height: int | None, width: int | None, why: str) -> None:
        if name == "D" and result.get(name) == [[0]]:  # as MATLAB allows
            result[name] = np.zeros((height or 1, width or 1)).tolist()
        elif name in result:
            result[name] = require_shape(result[name], height, width, name, why)

    shape("A", n, n, "it is square")
    for name in "BEN":
        shape(name, n, None, "one row per state")
    shape("C", None, n, "one column per state")
    shape("D", len(result["C"]), len(result["B"][0]), "outputs by inputs")
    shape("F", len(result["C"]), len(result["E"][0]) if "E" in result else None, "outputs by disturbances")
    for name, rows in result.items():
        require_names(rows, parameters, name)
    return result

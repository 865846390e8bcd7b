"""Turns each form in which a plant may be written into a `PlantModel`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..errors import InputError, located
from ..files.values import MAX_STATES, require_length
from ..proof.expression_matrix import ExpressionMatrix
from ..proof.ratios import Ratio
from ..runtime.expression import Tree, parse
from .hull import convex_hull
from .model import PlantModel
from .parameters import Tolerance, box_of
from .realisation import realise
from .transfer import Algebra, Term, degree, hidden_unstable_factor, polynomial_tree, with_variable

if TYPE_CHECKING:
    from .description import Plant

_MAX_POLES = 4 * MAX_STATES  # of all entries together, before those that they share are merged
_CANCELLED = (
    "{}: its numerator cancels a pole that is not stable, and the pole is dropped. If the machine has that mode, give "
    "the plant as matrices."
)


def from_matrices(plant: "Plant", parameters: Mapping[str, Tolerance]) -> PlantModel:
    tables = [plant.given() | vertex.given() for vertex in plant.vertices or [plant]]
    vertices = [{name: ExpressionMatrix.parsed(rows) for name, rows in table.items()} for table in tables]
    matrices, hull = convex_hull(vertices) if plant.vertices else (vertices[0], {})
    paths = tuple(range(matrices["B"].shape[1]))
    return PlantModel(_completed(matrices), paths, _dead_times(plant, paths, [0.0] * len(paths)), hull=hull)


def _completed(matrices: Mapping[str, ExpressionMatrix]) -> dict[str, ExpressionMatrix]:
    """With zeros for the matrices that were left out."""
    outputs, states = matrices["C"].shape
    loads = next((matrices[name].shape[1] for name in "EF" if name in matrices), 0)
    shapes = {"D": (outputs, matrices["B"].shape[1]), "E": (states, loads), "F": (outputs, loads), "N": (states, 0)}
    return {name: ExpressionMatrix.zeros(*shape) for name, shape in shapes.items()} | dict(matrices)


def _dead_times(plant: "Plant", paths: Sequence[int], own: Sequence[Tree]) -> ExpressionMatrix:
    """Each path's `own` dead time, plus that of the key `dead_time`."""
    inputs, given = 1 + max(paths), plant.dead_time or [0.0]
    given = require_length(given * inputs if len(given) == 1 else given, inputs, "dead_time", "one, or one per input")
    pairs = [(parse(given[path]).tree, tree) for path, tree in zip(paths, own)]
    return ExpressionMatrix([("+", a, b) if a and b else a or b for a, b in pairs], (1, len(paths)))


def from_transfer_functions(
    plant: "Plant", parameters: Mapping[str, Tolerance], *, loaded: bool, companion: bool
) -> PlantModel:
    discrete = plant.time == "discrete"
    letter = "" if "sz"[discrete] in parameters else "sz"[discrete]
    entries = {
        key: [[with_variable(parse(entry).tree, letter) for entry in row] for row in rows]
        for key in ("tf", "disturbance_tf")
        if (rows := getattr(plant, key))
    }
    if plant.num and plant.den:
        if len(plant.den) > MAX_STATES + 1 or len(plant.num) > MAX_STATES + 1:
            raise InputError(f"has an order above the limit of {MAX_STATES}", key="den")
        if companion and len(plant.num) < len(plant.den) and not entries:
            return _companion(plant, plant.num, plant.den)
        sides = (polynomial_tree(parse(entry).tree for entry in side) for side in (plant.num, plant.den))
        entries = {"num": [[("/", *sides)]], **entries}
    form = next(iter(entries))
    with located(key=form), _exactly():
        trees = [tree for rows in entries.values() for row in rows for tree in row]
        algebra = Algebra(trees, box_of(parameters), discrete=discrete)
        columns = {key: _columns(algebra, rows, key) for key, rows in entries.items()}
        paths, dead_times, controls = zip(*columns[form])
        loads = [column for _, _, column in columns.get("disturbance_tf", [])]
        if any(dead_time for _, dead_time, _ in columns.get("disturbance_tf", [])):
            raise InputError("cannot have a dead time; leave it out, as d is any signal", key="disturbance_tf")
        if sum(degree(entry.bottom) for column in (*controls, *loads) for entry in column) > _MAX_POLES:
            raise InputError(f"has more than {_MAX_POLES} poles in all; reduce the model")
        system = realise(algebra, [*controls, *loads])

        def matrix(rows: list[list[Ratio]], places: Sequence[int]) -> ExpressionMatrix:
            return ExpressionMatrix([algebra.tree(row[k]) for row in rows for k in places], (len(rows), len(places)))

        states, acting = range(len(system.A)), range(len(paths))
        matrices = {"A": matrix(system.A, states), "C": matrix(system.C, states)}
        matrices |= {"B": matrix(system.B, acting), "D": matrix(system.D, acting)}
        if plant.F:
            matrices["F"] = ExpressionMatrix.parsed(plant.F)
        elif loads or loaded:
            if not loads and len(set(paths)) < len(paths):
                raise InputError("has several dead times for one input, so give the load's way as disturbance_tf")
            places = range(len(paths), len(paths) + len(loads)) if loads else acting
            matrices |= {"E": matrix(system.B, places), "F": matrix(system.D, places)}
        doubts = (_CANCELLED.format(form),) * any(hidden_unstable_factor(algebra, tree) for tree in trees)
        own = [algebra.tree(dead_time) for dead_time in dead_times]
    return PlantModel(_completed(matrices), paths, _dead_times(plant, paths, own), physical=False, doubts=doubts)


@contextmanager
def _exactly() -> Iterator[None]:
    try:
        yield
    except ZeroDivisionError:
        raise InputError("is not finite, or loses a pole, at the nominal values; change it or them") from None
    except (ArithmeticError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError("is too large to work out exactly; simplify it, or give the plant as matrices") from None


def _columns(algebra: Algebra, rows: list[list[Tree]], key: str) -> list[tuple[int, Ratio, list[Ratio]]]:
    """For each input and each of its dead times: the input, the dead time, and the rational part for each output."""
    result: list[tuple[int, Ratio, list[Ratio]]] = []
    for j, column in enumerate(zip(*rows)):
        paths: list[tuple[int, Ratio, list[Ratio]]] = []
        for i, tree in enumerate(column):
            with located(key=f"{key}[{i}][{j}]" if len(rows) * len(rows[0]) > 1 else key), _exactly():
                for term in algebra.terms(tree):
                    _require_proper(algebra, term)
                    if all(term.dead_time - known for _, known, _ in paths):
                        paths.append((j, term.dead_time, [algebra.zero] * len(rows)))
                    entries = next(entries for _, known, entries in paths if not term.dead_time - known)
                    entries[i] += term.rational
        if not paths and key != "disturbance_tf":
            raise InputError(f"is zero for input {j + 1}; leave that input out", key=key)
        result += paths or [(j, algebra.zero, [algebra.zero] * len(rows))]
    return result


def _require_proper(algebra: Algebra, term: Term) -> None:
    zeros, poles = degree(term.rational.top), degree(term.rational.bottom)
    if zeros > poles and algebra.discrete:
        raise InputError(
            f"is not causal: with degree {zeros} over degree {poles}, its output would come before its input; check "
            "the powers of z"
        )
    if zeros > poles:
        raise InputError(
            f"is improper: with degree {zeros} over degree {poles}, its gain grows without limit; add the lag of the "
            "actuator or the sensor"
        )


def _companion(plant: "Plant", num: Sequence[float | str], den: Sequence[float | str]) -> PlantModel:
    """The controllable canonical form, whose last state the input drives."""
    lead, *lower = (parse(entry).tree for entry in den)
    n = len(lower)
    shifts: list[Tree] = [float(j == i + 1) for i in range(n - 1) for j in range(n)]
    outputs: list[Tree] = [("/", parse(entry).tree, lead) for entry in reversed(num)]
    matrices = {
        "A": ExpressionMatrix([*shifts, *(("negate", ("/", entry, lead)) for entry in reversed(lower))], (n, n)),
        "B": ExpressionMatrix([*[0.0] * (n - 1), 1.0], (n, 1)),
        "C": ExpressionMatrix([*outputs, *[0.0] * (n - len(num))], (1, n)),
    }
    matrices |= {"F": ExpressionMatrix.parsed(plant.F)} if plant.F else {}
    return PlantModel(_completed(matrices), (0,), _dead_times(plant, (0,), [0.0]), physical=False)

"""The plant, the controller and the coefficients of TV-IMPC, as matrices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError, SpecificationError
from ...files.names import names_used
from ...plants.exact import transfer_function
from ...plants.sampled import Sampler
from ...plants.sampling import with_input_delay, zero_order_hold
from ...proof.affine import Affine
from ...proof.blocks import block
from ...proof.box import Box
from ...proof.linear import System, center, matrices_of
from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric, Vector
from ...runtime.document import Json
from ...runtime.laws import regulator
from ...runtime.laws import tv_impc as law
from ...runtime.laws.exosystem import MAX_COUPLED, Exosystem, schedule
from ...runtime.laws.regulator import Block, Transform
from .problem import MAX_DELAY, Problem


def discrete_plant(problem: Problem, values: Mapping[str, Numeric]) -> tuple[Affine, Affine, Affine]:
    """(A, [B E], C) without the delay. With no E, the disturbance acts at the input."""
    plant = problem.plant.model.enclosed(values)
    A, inputs = plant.A, block([[plant.B, plant.E if problem.plant.model.disturbances else plant.B]])
    if problem.plant.time == "continuous":
        A, inputs = zero_order_hold(A, inputs, problem.sample_time)
    return A, inputs, plant.C


def delayed_plant(problem: Problem, values: Mapping[str, Numeric]) -> tuple[System, Affine]:
    """The plant from the controller's output to y, and the column through which the disturbance enters."""
    A, inputs, C = discrete_plant(problem, values)
    pad = np.eye(A.shape[-1] + problem.plant.delay, A.shape[-1])
    A, B = with_input_delay(A, inputs[..., :1], problem.plant.delay)
    return System(A, B, C @ pad.T, np.zeros((1, 1)), discrete=True), pad @ inputs[..., 1:]


def shared_constants(problem: Problem) -> dict[str, Json]:
    """Those that both forms have."""
    S, Q = problem.exosystem.matrices
    known = sorted(names_used([S, Q]) & problem.parameters.keys())
    exosystem = {"S": S, "Q": Q, "constants": {name: problem.parameters[name].nominal for name in known}}
    limits = problem.runtime.input_limits
    return ({"input_limits": limits} if limits else {}) | {"exosystem": exosystem}


def regulator_constants(problem: Problem) -> dict[str, Json]:
    plant = Sampler(problem.plant.model, problem.sample_time, Box(problem.box.nominal_values, {})).at(np.zeros(0))
    if not (np.isfinite(plant.transition).all() and np.isfinite(plant.drive).all()):
        raise SpecificationError("is not finite once discretised; check its numbers and sample_time", key="plant")
    return shared_constants(problem) | {"plant": {"A": plant.transition, "B": plant.drive[:, 0], "C": plant.C[0]}}


def beyond_the_paper(problem: Problem) -> tuple[str, str] | None:
    """A key that the paper's form cannot honour, and what it brings."""
    nouns = {"D": "a feedthrough", "F": "a disturbance at the output", "dead_time": "a dead time"}
    for feature, key in problem.plant.features():
        if feature in nouns:
            return f"plant.{key}", nouns[feature]
    if problem.plant.delay > MAX_DELAY:
        return "plant.delay", f"more than {MAX_DELAY} samples of delay"
    if len(problem.exosystem.matrices[1]) > MAX_COUPLED:
        return "exosystem", f"an exosystem of order above {MAX_COUPLED}"
    return None


def model_constants(problem: Problem, delay: int) -> dict[str, Json]:
    """The law's constants, for a controller that allows for `delay` samples."""
    if beyond := beyond_the_paper(problem):
        raise InputError(f'the paper\'s form cannot take {beyond[1]}; use design.form = "regulator"', key=beyond[0])
    A, inputs, C = map(center, discrete_plant(problem, problem.box.nominal_values))
    if not (np.isfinite(A).all() and np.isfinite(inputs).all() and np.isfinite(C).all()):
        raise SpecificationError("is not finite once discretised; check its numbers and sample_time", key="plant")
    (b, a), (b_load, _) = (transfer_function(A, inputs[:, [i]], C) for i in (0, 1))
    if abs(b.sum()) <= 1e-12 * abs(b).sum():
        raise SpecificationError("has a zero at z = 1, so its input cannot hold the output at a constant", key="plant")
    cancel = b_load.sum() / b.sum()
    b = np.concatenate([np.zeros(delay), np.where(abs(b) > 1e-12 * abs(b).max(), b, 0.0)])
    result: dict[str, Numeric] = {}
    if inner := problem.inner_loop:
        result["inner"] = [inner.kp + inner.kd / problem.sample_time, -inner.kd / problem.sample_time]
        a = np.pad(a, (0, delay + 1)) + np.convolve(b, result["inner"])
    length = max(len(a), len(b), len(problem.exosystem.matrices[1]))
    return (
        result
        | shared_constants(problem)
        | {
            "a": np.pad(a, (0, length - len(a))),
            "b": np.pad(b, (0, length - len(b))),
            "delay": delay,
            "plant": {"A": A, "B": inputs[:, 0], "E": inputs[:, 1], "C": C[0], "cancel": cancel},
        }
    )


def controller(model: law.Model, K: Vector, H: Vector, L: Vector, coefficients: Vector, *, exact: bool) -> System:
    """The runtime's law at frozen coefficients and without its limits, from y to u.

    Entries of the arguments may be columns [batch, 1], which gives a batch of controllers.
    """
    model, size = replace(model, limits=None), sum(model.parts(len(L) > 0))
    u, state = matrices_of(
        lambda s, y: law.feedback(model, K, H, L, coefficients, s, 0.0, y[0])[:2], size, 1, exact=exact
    )
    return System(state[..., :size], state[..., size:], u[..., :size], u[..., size:], discrete=True)


def columns(rows: Numeric) -> list[Array]:
    """A batch of vectors, as a vector of columns."""
    return list(np.asarray(rows, dtype=float).T[..., None])


def error_system(model: law.Model, coefficients: Numeric) -> tuple[Numeric, Array]:
    """F of (31) for each row of coefficients, and G, which is the plant's numerator."""
    size = model.size
    alpha = np.eye(size, model.order) @ coefficients[..., : model.order, None]
    return np.eye(size, k=1) - alpha @ np.eye(1, size), np.array(model.b[:size])[:, None]


def eso_system(model: law.Model) -> tuple[Array, Array]:
    """(A, C) of the plant extended by a constant disturbance."""
    A, E, C = map(np.array, (model.plant.A, model.plant.E, model.plant.C))
    return np.block([[A, E[:, None]], [np.zeros(len(A)), 1.0]]), np.append(C, 0.0)[None]


def horizon_samples(problem: Problem) -> int:
    return round(problem.exosystem.horizon / problem.sample_time) + 1


def coefficient_batches(exosystem: Exosystem, degree: int, count: int) -> Iterator[Array]:
    """The law's coefficients [sample, coefficient] at samples 0 to count − 1, computed as it does."""
    look_ahead = max(len(exosystem.Q), degree)
    for first in range(0, count, 20_000):
        length = min(20_000, count - first)
        k = first + np.arange(1.0, length + look_ahead)
        lambdas = [entry + np.zeros(len(k)) for entry in exosystem.recursion(k)]
        coming: list[Vector] = [[entry[i : i + length] for entry in lambdas] for i in range(look_ahead)]
        yield np.column_stack(schedule(coming, degree))


def disturbance_band(problem: Problem) -> Array:
    """Even frequencies, in rad/sample, up to the disturbance's bandwidth: by default 1 % of Nyquist's."""
    top = (problem.design.disturbance_bandwidth or 0.01 * np.pi / problem.sample_time) * problem.sample_time
    return min(top, np.pi) * (np.arange(8) + 0.5) / 8


def regulator_batches(blocks: Sequence[Block], count: int) -> Iterator[Array]:
    """The same for the regulator form."""
    for first in range(0, count, 20_000):
        length, coefficients = min(20_000, count - first), []
        for part in (part for part in blocks if part.varies):
            k = first + part.first + np.arange(float(length + len(part.taps)))
            entries = [entry + np.zeros(len(k)) for entry in part.entries(k)]
            T, row = part.transform([[entry[j : j + length + 1] for entry in entries] for j in range(len(part.taps))])
            now, later = (
                Transform([[_part(x, at) for x in line] for line in T], [_part(x, at) for x in row])
                for at in (slice(-1), slice(1, None))
            )
            coefficients += part.coefficients(now, later, [entry[:length] for entry in entries])
        yield np.column_stack([np.zeros((length, 0)), *coefficients])


def _part(samples: Numeric, at: slice) -> Numeric:
    return samples if isinstance(samples, float) else samples[at]


def regulator_controller(gains: regulator.Gains, L: Vector, coefficients: Vector, *, exact: bool) -> System:
    """As `controller`."""
    gains, size = replace(gains, limits=None), len(L)
    u, state = matrices_of(lambda s, y: regulator.feedback(gains, L, coefficients, s, y[0])[:2], size, 1, exact=exact)
    return System(state[..., :size], state[..., size:], u[..., :size], u[..., size:], discrete=True)

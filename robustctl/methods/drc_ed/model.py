"""The linear sampled loop of DRC+ED. Everything that is not linear enters it as a bounded force."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ...files.gain_file import GainFile, law_inputs
from ...proof.blocks import block
from ...proof.linear import System, matrices_of
from ...proof.loop import ClosedLoop
from ...proof.resolvent import static_gain
from ...runtime.arithmetic import Numeric
from ...runtime.document import Json
from ...runtime.laws import drc_ed as law
from .current_loop import Electrical, ed_coefficients, gain_and_lag, require_usable
from .problem import Harmonic, Problem
from .stage import Sampled

# The rows of `error_loop`. Each mode's two states follow.
ERROR, SPEED, CURRENT, COMMAND = range(4)
# The signals that are held over a sample: a feedforward whose force the stage needs, one whose force it may not need,
# a force, and the reference's acceleration as it bends the modes.
NEEDED, DOUBTFUL, FORCE, BENDING = range(4)


def friction_constants(problem: Problem, kind: str) -> dict[str, Json]:
    friction = problem.friction
    maxwell = friction.maxwell if kind == "maxwell-slip" else None
    return friction.model_dump(exclude={"percent", "feedforward", "maxwell"}) | {
        "elements": [[k, share / sum(maxwell.shares)] for k, share in zip(maxwell.stiffness, maxwell.shares)]
        if maxwell
        else [],
        "attraction": maxwell.attraction if maxwell else 0.0,
    }


def harmonic_rows(terms: list[Harmonic]) -> list[list[float]]:
    return [[float(term.order), term.amplitude, term.phase] for term in terms]


def constants(problem: Problem, stored: Mapping[str, Json] | None = None) -> dict[str, Json]:
    """What the law needs besides the gains."""
    motor, design, Ts, box = problem.motor, problem.design, problem.sample_time, problem.linear_box
    require_usable(problem, box.nominal[None])
    result: dict[str, Json] = {"mass": motor.mass.nominal, "force_constant": motor.force_constant.nominal}
    if loop := ed_coefficients(problem):
        electrical = Electrical.of(loop)
        result |= {"b": loop.b, "z0": electrical.z0, "a34": float(electrical.A[0, 1])}
        result |= {"inverse_gain": loop.a0 / loop.b0, "BP": (electrical.B @ electrical.P).tolist()}
    else:
        result["inverse_gain"] = 1 / gain_and_lag(problem, box.nominal_values)[0]
    result |= {
        "filters": [design.speed_filter or 2 * Ts, design.demand_filter or 4 * Ts],
        "current_limit": problem.drive.current_limit,
        "cogging": {
            "pitch": motor.pitch,
            "harmonics": harmonic_rows(problem.cogging.harmonics),
            "polynomial": problem.cogging.polynomial,
        },
    }
    if problem.friction.feedforward != "none":
        result["friction"] = friction_constants(problem, problem.friction.feedforward)
    return result


def read_law(file: GainFile) -> tuple[law.Model, law.Gains]:
    stored, fields, Ts = law_inputs(file)
    return law.Model.read(fields, Ts), law.Gains.read(stored, Ts)


def law_matrix(model: law.Model, gains: law.Gains, *, exact: bool) -> Numeric:
    """The runtime's feedback without its limit, for `ClosedLoop`. The feedforward is the current's reference."""
    model, n = replace(model, limit=None), gains.states
    u, state = matrices_of(lambda s, r, y: law.feedback(model, gains, s, r[1], *y)[:2], n, 2, 2, exact=exact)
    return block([[state], [u]])


def error_loop(
    stage: Sampled, matrix: Numeric, gains: law.Gains, *, once: bool, static: Callable[[System], Numeric] = static_gain
) -> System:
    """The closed loop under the law's `matrix`, with the rows above and the stage's `Columns`."""
    loop, plant = ClosedLoop(stage.plant, matrix), stage.plant
    size, entering, loads = loop.size, loop.signals.state, plant.loads.shape[-1]
    states, (error, current) = np.eye(size), (-loop.error_rows[..., row : row + 1, :] for row in (0, 1))
    C = block([[error], [states[1:2]], [current], [loop.input_rows], [states[2 : stage.mechanical]]])
    direct = np.eye(C.shape[-2], 1, -COMMAND) @ loop.signals.input

    def held(M: Numeric) -> Numeric:
        return block([[M[..., 1:2] - M[..., 2:3] * stage.force_constant, M[..., 1 : 2 + loads]]])

    # As in `signal_gains`, a signal's changes drive the loop through its steady state.
    B, D = held(entering), held(direct)
    steady = static(loop.system(B, block([[states], [C]])))
    none, nothing = np.zeros((size, 2 + loads)), np.zeros((C.shape[-2], 2 + loads))
    kicks = loop.padded(stage.kicks)
    parts = [
        (B, D),
        (steady[..., :size, :], nothing),
        (none, D + steady[..., size:, :]),
        (entering[..., -2:], direct[..., -2:]),
        (kicks, np.zeros((C.shape[-2], kicks.shape[-1]))),
    ]
    if once:
        # At its first sample the law takes the feedforward as it finds it, so its memory of α is not left behind.
        memory = (
            states[:, size - gains.states :]
            @ np.array([[0.0] * 2 * len(gains.filters) + law.at_rest(replace(gains, filters=()), 0.0, 1.0, 0.0)]).T
        )
        # A response that starts and ends at zero peaks at no more than half of the sum of the sizes of its changes.
        impulses = block([[kicks, memory]]) * 0.5
        parts.append((loop.split.times(impulses) - impulses, C @ impulses))
    return loop.system(block([[part for part, _ in parts]]), C, block([[part for _, part in parts]]))

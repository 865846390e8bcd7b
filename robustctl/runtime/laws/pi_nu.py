"""PIν: u = Kp e + Ki₁ z₁ + … + Kiν zν + Ks x, with e = r − y, ż₁ = e, ż₂ = z₁, …

After Celentano, Basin and Chadli (2020). The integrators are exact for an error held over the sample.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from ..arithmetic import Scalar, Vector, added, dot, product, solved, total, where
from ..document import Fields
from ..law import Law, Port, Step, limited, split

MAX_STATES = 200

# The first entry of the state: running, or which terms the first sample's bias is to cancel.
_RUNNING, _CANCEL_STATE, _CANCEL_ALL = 0.0, 1.0, 2.0


@dataclass(frozen=True)
class Gains:
    Kp: Any
    Ki: Any
    Ks: Any
    Ts: float
    observer: Any  # (A, B, L, C) of x̂⁺ = A x̂ + B u + L (y − C x̂), or None
    limits: Any

    @property
    def states(self) -> int:
        """The length of `feedback`'s state."""
        return len(self.Ki) * len(self.Kp[0]) + (len(self.Ks[0]) if self.observer else 0)


def read(gains: Fields, constants: Fields, Ts: float) -> Gains:
    Kp = gains.array("Kp", None, None)
    if not Kp or not Kp[0]:
        raise gains.error("Kp", "a matrix")
    inputs, outputs = len(Kp), len(Kp[0])
    Ki, Ks = gains.array("Ki", None, inputs, outputs), gains.array("Ks", inputs, None)
    n = len(Ks[0])
    if not Ki or not n or max(inputs, n, len(Ki) * outputs) > MAX_STATES:
        raise gains.error("Ks", f"given with Ki, for 1 to {MAX_STATES} states")
    observer = None
    if "observer" in constants:
        table = constants.table("observer")
        shapes = {"A": (n, n), "B": (n, inputs), "L": (n, outputs), "C": (outputs, n)}
        observer = [table.array(name, *shape) for name, shape in shapes.items()]
    return Gains(Kp, Ki, Ks, Ts, observer, constants.optional("input_limits", inputs, 2))


def feedback(g: Gains, state: Vector, r: Vector, y: Vector, x: Vector, bias: Vector) -> Step:
    """The law proper. Without limits it is linear, and the proofs read their matrices off it."""
    *z, estimate = split(state, *[len(y)] * len(g.Ki), len(g.Ks[0]))
    e = [a - b for a, b in zip(r, y)]
    x = estimate if g.observer else x
    demand = added(product(g.Kp, e), *map(product, g.Ki, z), product(g.Ks, x), bias)
    u, status = limited(demand, g.limits)

    chain, updated = [e, *z], []
    for j, Ki in enumerate(g.Ki, start=1):
        rise = [total(g.Ts**i / math.factorial(i) * chain[j - i][c] for i in range(1, j + 1)) for c in range(len(y))]
        if g.limits:  # anti-windup: an integrator waits while it would push further into a limit
            deeper = dot([a - b for a, b in zip(demand, u)], product(Ki, rise)) > 0.0
            rise = [where(deeper, 0.0, step) for step in rise]
        updated += added(chain[j], rise)
    if g.observer:
        A, B, L, C = g.observer
        innovation = [a - b for a, b in zip(y, product(C, x))]
        updated += added(product(A, x), product(B, u), product(L, innovation))
    return Step(u, updated, status)


def smoothed(A: Any, state: Vector, r: Vector, y: Vector, starting: Scalar) -> tuple[Vector, Vector]:
    """The reference filter of Remark 5, started at rest at the measured output.

    Each channel's state is its filtered value and derivatives. `A` acts on their distance from the input,
    which makes the static gain exactly one.
    """
    outputs, updated = [], []
    for channel, target, start in zip(split(state, *[len(A)] * len(r)), r, y):
        outputs.append(where(starting, start, channel[0]))
        first, *rest = product(A, [outputs[-1] - target, *channel[1:]])
        updated += [first + target, *rest]
    return outputs, updated


def resting_estimate(g: Gains) -> list[Vector]:
    """The matrix that takes a constant (u, y) to the estimate at which the observer stands still."""
    A, B, L, C = g.observer
    stillness = [[(i == j) - a + dot(L[i], [c[j] for c in C]) for j, a in enumerate(row)] for i, row in enumerate(A)]
    columns = [solved([[*row, b] for row, b in zip(stillness, column)]) for column in (*zip(*B), *zip(*L))]
    # An observer with a pole at z = 1 has no such estimate, and starts from zero.
    return [[x if math.isfinite(x) else 0.0 for x in row] for row in zip(*columns)]


def build(gains: Fields, constants: Fields, Ts: float) -> Law:
    g = read(gains, constants, Ts)
    inputs, outputs, n = len(g.Kp), len(g.Kp[0]), len(g.Ks[0])
    order = len(g.Ki) + 1
    smoothing = constants.optional("reference_filter", order, order)
    rest = [0.0] * (g.states + (order * outputs if smoothing else 0))
    bumpless = constants.count("bumpless", 1)
    resting = resting_estimate(g) if g.observer else []

    def step(state: Vector, r: Vector, y: Vector, x: Vector = ()) -> Step:
        (mode,), bias, inner, filtered = split(state, 1, inputs, g.states, len(rest))
        starting = mode > _RUNNING
        if smoothing:
            r, filtered = smoothed(smoothing, filtered, r, y, starting)
        if g.observer:  # it starts as if the plant had long been at this output, under the input taken over
            settled = starting if bumpless else mode > _CANCEL_STATE
            x = [where(settled, a, b) for a, b in zip(product(resting, [*bias, *y]), inner[-n:])]
            inner = [*inner[:-n], *x]
        # A constant bias makes the start bumpless. To the loop it is a load, which the integrators carry.
        kicks = zip(product(g.Kp, [a - b for a, b in zip(r, y)]), product(g.Ks, x))
        bias = [
            where(starting, held - where(mode > _CANCEL_STATE, kp + ks, bumpless * ks), held)
            for held, (kp, ks) in zip(bias, kicks)
        ]
        result = feedback(g, inner, r, y, x, bias)
        return result._replace(state=[_RUNNING, *bias, *result.state, *filtered])

    ports = [Port("r", outputs, "the reference"), Port("y", outputs, "the measured output")]
    if not g.observer:
        ports.append(Port("x", n, "the measured state"))
    law = Law(step, (_CANCEL_STATE, *[0.0] * inputs, *rest), tuple(ports), inputs)
    return replace(law, takeover=lambda u: [_CANCEL_ALL, *u, *rest])

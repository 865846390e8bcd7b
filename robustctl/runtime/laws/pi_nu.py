"""PIν: u = Kp e + Ki₁ z₁ + … + Kiν zν + Ks x, with e = r − y, ż₁ = e, ż₂ = z₁, …

After Celentano, Basin and Chadli (2020). The integrators are exact for an error held over the sample.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..arithmetic import Numeric, Vector, added, dot, product, solved, total, where
from ..document import Fields, Rows
from ..law import Law, Port, Step, beyond_noise, limited, split

MAX_STATES = 200

# The first entry of the state: running, or which terms the first sample's bias is to cancel.
_RUNNING, _CANCEL_STATE, _CANCEL_ALL = 0.0, 1.0, 2.0


class Observer(NamedTuple):
    """x̂⁺ = A x̂ + B u + L (y − C x̂). After the plant's states, x̂ holds the inputs that are still on their way."""

    A: Rows
    B: Rows
    L: Rows
    C: Rows


@dataclass(frozen=True)
class Gains:
    Kp: Rows
    Ki: list[Rows]  # one matrix for each integrator
    Ks: Rows  # with an observer, Ku is joined to its right
    Ts: float
    observer: Observer | None
    limits: Rows | None  # [low, high] for each input

    @property
    def states(self) -> int:
        """The length of `feedback`'s state."""
        return len(self.Ki) * len(self.Kp[0]) + (len(self.Ks[0]) if self.observer else 0)


def read(table: Fields, constants: Fields, Ts: float) -> Gains:
    Kp = table.array("Kp", None, None)
    if not Kp or not Kp[0]:
        raise table.error("Kp", "a matrix")
    inputs, outputs = len(Kp), len(Kp[0])
    Ki, Ks = table.array("Ki", None, inputs, outputs), table.array("Ks", inputs, None)
    n = len(Ks[0])
    if not n or max(inputs, n, len(Ki) * outputs) > MAX_STATES:
        raise table.error("Ks", f"given for 1 to {MAX_STATES} states")
    observer = None
    if "observer" in constants:
        model = constants.table("observer")
        if not n <= (size := len(model.array("A", None, None))) <= MAX_STATES:
            raise model.error("A", f"for {n} to {MAX_STATES} states")
        shapes = {"A": (size, size), "B": (size, inputs), "L": (size, outputs), "C": (outputs, size)}
        observer = Observer(*(model.array(name, *shape) for name, shape in shapes.items()))
        Ku = table.optional("Ku", inputs, size - n) or [[0.0] * (size - n)] * inputs
        Ks = [[*left, *right] for left, right in zip(Ks, Ku)]
    return Gains(Kp, Ki, Ks, Ts, observer, constants.optional("input_limits", inputs, 2))


def feedback(gains: Gains, state: Vector, r: Vector, y: Vector, x: Vector, bias: Vector) -> Step:
    """The law proper. Without limits it is linear, and the proofs read their matrices off it."""
    *z, estimate = split(state, *[len(y)] * len(gains.Ki), len(gains.Ks[0]))
    e = [a - b for a, b in zip(r, y)]
    x = estimate if gains.observer else x
    demand = added(product(gains.Kp, e), *map(product, gains.Ki, z), product(gains.Ks, x), bias)
    u, status = limited(demand, gains.limits)

    chain, updated = [e, *z], []
    for j, Ki in enumerate(gains.Ki, start=1):
        rise = [
            total(gains.Ts**i / math.factorial(i) * chain[j - i][c] for i in range(1, j + 1)) for c in range(len(y))
        ]
        if gains.limits:  # anti-windup: an integrator waits while it would push further into a limit
            deeper = dot([a - b for a, b in zip(demand, u)], product(Ki, rise)) > 0.0
            rise = [where(deeper, 0.0, step) for step in rise]
        updated += added(chain[j], rise)
    if gains.observer:
        A, B, L, C = gains.observer
        innovation = [a - b for a, b in zip(y, product(C, x))]
        updated += added(product(A, x), product(B, u), product(L, innovation))
    return Step(u, updated, status)


def smoothed(A: Rows, state: Vector, r: Vector, y: Vector, starting: Numeric) -> tuple[Vector, Vector]:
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


def resting_estimate(observer: Observer) -> list[Vector]:
    """The matrix that takes a constant (u, y) to the estimate at which the observer stands still."""
    A, B, L, C = observer
    stillness = [[(i == j) - a + dot(L[i], [c[j] for c in C]) for j, a in enumerate(row)] for i, row in enumerate(A)]
    columns = [solved([[*row, b] for row, b in zip(stillness, column)]) for column in (*zip(*B), *zip(*L))]
    # An observer with a pole at z = 1 has no such estimate, and starts from zero.
    return [[x if math.isfinite(x) else 0.0 for x in row] for row in zip(*columns)]


def build(table: Fields, constants: Fields, Ts: float) -> Law:
    gains = read(table, constants, Ts)
    inputs, outputs, n = len(gains.Kp), len(gains.Kp[0]), len(gains.Ks[0])
    order = len(gains.Ki) + 1
    smoothing = constants.optional("reference_filter", order, order)
    rest = [0.0] * (gains.states + (order * outputs if smoothing else 0))
    bumpless = constants.count("bumpless", 1)
    measured = not gains.observer and ("measured" not in constants or constants.count("measured", 1))
    resting = resting_estimate(gains.observer) if gains.observer else []
    cancelled = bumpless if gains.Ki else 0  # only an integrator can take a bias back
    output_noise, state_noise = constants.optional("output_noise", outputs), constants.optional("state_noise", n)

    def step(state: Vector, r: Vector, y: Vector, x: Vector = (0.0,) * n) -> Step:
        (mode,), bias, inner, filtered = split(state, 1, inputs, gains.states, len(rest))
        starting = mode > _RUNNING
        first_y, first_x = beyond_noise(y, output_noise), beyond_noise(x, state_noise)
        if smoothing:
            r, filtered = smoothed(smoothing, filtered, r, first_y, starting)
        if gains.observer:  # it starts as if the plant had long been at this output, under the input taken over
            settled = starting if bumpless else mode > _CANCEL_STATE
            x = first_x = [where(settled, a, b) for a, b in zip(product(resting, [*bias, *first_y]), inner[-n:])]
            inner = [*inner[:-n], *x]
        # A constant bias makes the start bumpless. To the loop it is a load, which the integrators carry.
        whole = added(product(gains.Kp, [a - b for a, b in zip(r, y)]), product(gains.Ks, x))
        bias = [
            where(starting, held - where(mode > _CANCEL_STATE, kick, cancelled * state_kick), held)
            for held, kick, state_kick in zip(bias, whole, product(gains.Ks, first_x))
        ]
        result = feedback(gains, inner, r, y, x, bias)
        return result._replace(state=[_RUNNING, *bias, *result.state, *filtered])

    ports = [Port("r", outputs, "the reference"), Port("y", outputs, "the measured output")]
    if measured:
        ports.append(Port("x", n, "the measured state", unused=not any(map(any, gains.Ks))))
    law = Law(step, (_CANCEL_STATE, *[0.0] * inputs, *rest), tuple(ports), inputs)
    return replace(law, takeover=lambda u: [_CANCEL_ALL, *u, *rest])

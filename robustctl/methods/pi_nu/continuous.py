"""The paper's ideal loop, in continuous time. Its majorant and the bounds of format 1 files are about this loop.

It is written once for arrays, enclosures and exact rational functions.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ...plants.model import Matrices
from ...proof.affine import Affine
from ...proof.blocks import block
from ...proof.family import Family
from ...proof.linear import System
from ...proof.rounding import Array, upper_product
from ...runtime.arithmetic import Numeric
from ...runtime.document import Json
from .problem import Problem

CONTINUOUS = "constant parameters in the box; continuous-time loop; no saturation"
FROM_REST = f"{CONTINUOUS}; signals within [signals], and no noise; from rest, or once the transient has gone"


NO_IDEAL_LOOP = (
    "needs a continuous plant with no delay or D, an integrator, and a bound on each signal's derivative of that order"
)


def has_ideal_loop(problem: Problem) -> bool:
    """Whether the paper's equations describe the problem, noise aside."""
    beyond = {feature for feature, _ in problem.plant.features()} & {"D", "time", "delay", "dead_time"}
    return not beyond and problem.design.order > 0 and bool(np.isfinite(signal_bounds(problem)).all())


@dataclass(frozen=True)
class Feedback:
    """The gains as matrices; Ki holds the integrators' gains side by side. Leading axes are a batch."""

    Kp: Numeric
    Ki: Numeric
    Ks: Numeric
    observer: tuple[Numeric, Numeric, Numeric, Numeric] | None = None  # the nominal A, B and C, and the gain L

    @staticmethod
    def of(problem: Problem, gains: Mapping[str, Json]) -> "Feedback":
        Kp, Ki, Ks = np.array(gains["Kp"]), np.hstack(gains["Ki"]), np.array(gains["Ks"])
        return Feedback(Kp, Ki, Ks, observer_of(problem, gains.get("L")))

    def map(self, change: Callable[[Numeric], Numeric]) -> "Feedback":
        A, B, C, L = self.observer or [None] * 4
        observer = (change(A), change(B), change(C), change(L)) if self.observer else None
        return Feedback(change(self.Kp), change(self.Ki), change(self.Ks), observer)


def observer_of(problem: Problem, L: Numeric) -> tuple[Array, Array, Array, Array] | None:
    if L is None:
        return None
    nominal = problem.plant.model.at(problem.box.nominal_values)
    return nominal.A, nominal.B, nominal.C, np.array(L)


def error_dynamics(plant: Matrices, K: Feedback) -> tuple[Numeric, Numeric]:
    """Ac and G of ζ̇ = Ac ζ + G γ, with γ = (r⁽ᵛ⁾, d⁽ᵛ⁾, g): equations (7), (38), (59) and (68).

    ζ has the plant's n entries, then the integrators', the last m of which are the error, then the observer's.
    """
    A, B, C, E, F, N = plant.A, plant.B, plant.C, plant.E, plant.F, plant.N
    (m, n), z = C.shape[-2:], K.Ki.shape[-1]
    first, chain = np.eye(z, m), np.eye(z, k=-m)
    if K.observer is None:
        Ac = block([[A + B @ (K.Ks - K.Kp @ C), B @ K.Ki], [-(first @ C), chain]])
        G = block([[B @ K.Kp, E - B @ (K.Kp @ F)], [first, -(first @ F)]])
    else:
        An, Bn, Cn, L = K.observer
        Ly = L - Bn @ K.Kp
        Ac = block(
            [
                [A - B @ (K.Kp @ C), B @ K.Ki, B @ K.Ks],
                [-(first @ C), chain, np.zeros((z, n))],
                [Ly @ C, Bn @ K.Ki, An - L @ Cn + Bn @ K.Ks],
            ]
        )
        G = block([[B @ K.Kp, E - B @ (K.Kp @ F)], [first, -(first @ F)], [Bn @ K.Kp, Ly @ F]])
    if N.shape[-1]:
        N = np.eye(Ac.shape[-1], n) @ N
        for _ in range(z // m):
            N = Ac @ N
        G = block([[G, N]])
    return Ac, G


def error_rows(problem: Problem, size: int, derivative: int = 0) -> Array:
    """H with e⁽ⁱ⁾ = H ζ, for i below the order (Corollary 3)."""
    n, _, m = problem.sizes
    return np.eye(m, size, n + (problem.design.order - 1 - derivative) * m)


def effort_rows(plant: Matrices, K: Feedback) -> tuple[Numeric, Numeric]:
    """The output matrices from ζ and γ to u⁽ᵛ⁾. The columns of a nonlinearity hold for order 1 only."""
    direct = -(K.Kp @ plant.C) + (0.0 if K.observer else K.Ks)
    rows = block([[direct, K.Ki, *([K.Ks] if K.observer else [])]])
    return rows, block([[K.Kp, -(K.Kp @ plant.F), direct @ plant.N]])


def signal_bounds(problem: Problem) -> Array:
    """γ̂ [set, channel]: the bounds of order ν, then those of each higher order (Corollary 4)."""
    signals, order = problem.signals, problem.design.order
    smooth = [s for s in signals.listed(problem.plant.model, order, 0) if s.kind in ("reference", "disturbance")]
    own = [0.0 if s.absent else s.bounds[order] if order < len(s.bounds) else np.inf for s in smooth]
    higher = [] if signals.nonlinearity else signals.higher
    return np.array([[*own, *signals.nonlinearity], *([*rates.reference, *rates.disturbance] for rates in higher)])


@dataclass(frozen=True)
class BoundedSignals:
    """The signals whose peaks are bounded: the error, the effort u⁽ᵛ⁾, and the error's derivatives."""

    problem: Problem

    @property
    def derivatives(self) -> int:
        # A nonlinearity may jump, and the error's derivatives with it.
        return 0 if self.problem.plant.model.nonlinearities else self.problem.design.order - 1

    @property
    def efforts(self) -> int:
        return (
            0
            if self.problem.plant.model.nonlinearities and self.problem.design.order > 1
            else self.problem.sizes.inputs
        )

    def system(self, plant: Matrices, K: Feedback, channels: Numeric = slice(None)) -> System:
        Ac, G = error_dynamics(plant, K)
        size, width = G.shape[-2:]
        errors = [error_rows(self.problem, size, i) for i in range(1 + self.derivatives)]
        rows = [(H, np.zeros((len(H), width))) for H in errors]
        if self.efforts:
            rows.insert(1, effort_rows(plant, K))
        C, D = (block([[row[i]] for row in rows]) for i in (0, 1))
        return System(Ac, G[..., channels], C, D[..., channels])

    @property
    def channels(self) -> Array:
        """The inputs that are not always zero."""
        return np.flatnonzero(signal_bounds(self.problem).any(axis=0))

    def family(self, K: Feedback, halvings: int = 3, channels: Numeric = None) -> Family:
        exact, channels = K.map(Affine.of), self.channels if channels is None else channels
        return Family(
            self.problem.box, lambda p: self.system(self.problem.plant.model.enclosed(p), exact, channels), halvings
        )

    def peaks(self, gains: Array) -> Array:
        """From peak-to-peak gains [..., signal, channel] to the peaks of all signals, along one axis."""
        main, *higher = signal_bounds(self.problem)[:, self.channels]
        errors = gains[..., : self.problem.sizes.outputs, :]
        return np.concatenate([upper_product(gains, main), *(upper_product(errors, b) for b in higher)], axis=-1)

    def parts(self, peaks: Array) -> tuple[Array, Array, list[Array]]:
        """The error, the effort, and for each derivative of the error the better of Corollaries 3 and 4."""
        m = self.problem.sizes.outputs
        error, effort, rest = np.split(peaks, [m, m + self.efforts], axis=-1)
        blocks = [rest[..., i : i + m] for i in range(0, rest.shape[-1], m)]
        own, higher = blocks[: self.derivatives], blocks[self.derivatives :]
        best = [np.min(own[i : i + 1] + higher[i : i + 1], axis=0) for i in range(max(len(own), len(higher)))]
        return error, effort, best

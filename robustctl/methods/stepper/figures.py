"""The limits of a stepper design, and the paper's own guarantees for comparison."""

import math
from collections.abc import Callable

import numpy as np

from ...files.gain_file import Figure
from ...job import Job
from ...proof.rounding import Array
from ...runtime.laws import stepper as law
from .at_rest import corner_values, damping, linear_loop
from .model import Motor, constants, count_angle
from .problem import Problem
from .scenarios import Hardware
from .trials import trial


def _edge(holds: Callable[[float], bool], start: float, end: float, steps: int, halvings: int) -> float:
    """How far from `start` towards `end` something keeps holding, by a scan on a log scale and bisection."""
    good = start
    for bad in np.geomspace(start, end, steps + 1)[1:]:
        if not holds(bad):
            break
        good = bad
    else:
        return end
    for _ in range(halvings):
        middle = math.sqrt(good * bad)
        good, bad = (middle, bad) if holds(middle) else (good, middle)
    return float(good)


def linear_figures(problem: Problem, gains: law.Gains) -> dict[str, Figure]:
    corners, Ts = corner_values(problem), problem.sample_time
    resistance = problem.motor.resistance.nominal

    def stable(period: float = Ts, factor: float | None = None) -> bool:
        values = corners if factor is None else {**corners, "resistance": resistance * factor}
        return damping(linear_loop(problem, gains, values, period).poles()) > 0

    loop = linear_loop(problem, gains, corners)
    tolerated = [_edge(lambda factor: stable(factor=factor), 1.0, end, 20, 8) for end in (0.01, 100.0)]
    figures = {
        "sampled_damping": Figure(damping(loop.poles()), "checked", "least damping ratio at rest, over the corners"),
        "sample_time_max": Figure(
            _edge(stable, Ts, 1000 * Ts, 40, 8), "checked", "longest that is stable at rest", "s"
        ),
        "resistance_tolerance": Figure(tolerated, "checked", "true over assumed resistance that is stable at rest"),
    }
    # At rest the winding is a resistance, and the law a static gain.
    motors, stiffness = Motor.at(problem, corners), abs(loop.controller.response(np.ones(1)).item())
    figures["static_error"] = Figure(
        float(np.max(abs(motors.load) * motors.gamma / (motors.k1 * stiffness))),
        "checked",
        "at rest under motor.load, over the corners",
        "rad",
    )
    if count := count_angle(problem):
        figures["voltage_per_count"] = Figure(
            abs(loop.controller.D).item() * count, "checked", "the kick from one encoder count, at rest", "V"
        )
    return figures


def _recovery(problem: Problem, gains: law.Gains, values: dict[str, float], start: float) -> Callable[[float], bool]:
    """Whether one motor settles on a still reference from an offset of either sign."""
    decay = -np.log(abs(linear_loop(problem, gains, values).poles()).max())
    count = int(np.clip(40 / decay, 2000, 20_000))
    signals = np.column_stack([np.full(count, start), np.zeros((count, 3)), np.arange(count) * problem.sample_time])

    def left(offset: float) -> float:
        run = trial(problem, gains, values, signals, Hardware(problem.drive.delay or 0), offset=offset)
        return np.inf if run.faulted else float(abs(run.errors[-count // 10 :]).max())

    floor = min(2 * left(0.0) + 2 * count_angle(problem), 0.25 / problem.motor.teeth)
    return lambda offset: all(left(side * offset) <= max(0.1 * offset, floor) for side in (1, -1))


def recoverable_error(problem: Problem, gains: law.Gains, start: float, job: Job) -> Figure:
    box, least = problem.box, 0.02 / problem.motor.teeth
    value, corners = 0.98 * constants(problem, vars(gains))["fault_error"], box.corners()
    for i, corner in enumerate(corners):
        job.begin("finding the recoverable error", i / len(corners))
        recovers = _recovery(problem, gains, box.values(corner), start)
        if value and not recovers(value):
            value = _edge(recovers, least, value, 5, 3) if least < value and recovers(least) else 0.0
    return Figure(value, "simulated", "initial error that every corner recovers from", "rad")


def paper_figures(problem: Problem, gains: law.Gains, signals: Array) -> dict[str, Figure]:
    """Condition (55), the ultimate bound (63) and Remark 8, for the nominal motor in continuous time."""
    m, variant = Motor.nominal(problem), bool(gains.gamma2 or gains.gamma_zeta)
    r, r1, r2, r3 = abs(signals[:, :4]).max(axis=0)
    lam = min(gains.c1 * gains.L / ((30 if variant else 24) + 6 * gains.c1**2), 1.0)
    a2, kappa = (gains.a1 - m.k2) / m.k1, 2 * (m.cogging + abs(m.load)) ** 2
    epsilon = (
        gains.a1 * lam / (16 * max(2 * gains.a1 * a2**2 + 8 * m.k3**2 / gains.a1, 2 * kappa / (gains.a1 * m.k1**2)))
    )
    cross = m.k1**2 * ((1 + a2**2) / (2 * lam) + 1 / (4 * epsilon))
    beta = max((gains.a1 + m.k2) / m.k1, a2**2 / 4 + 1 / (4 * epsilon) + 1 / (4 * m.k1**2))
    beta += m.k1 + (3 if variant else 1) * m.k1**2 / gains.c2 + 2 * cross
    rates = [m.k1 * gains.c1, gains.c2, 2 * (min(gains.c3, gains.c4) + m.gamma), gains.sigma, gains.a1 / 2, m.gamma / 3]
    d = 10 * r**2 + r1**2 + 1 + gains.sigma * beta**2 / 2 + variant * 2 * (r**2 + r1**2)
    for gain, leak, target in ((gains.gamma2, gains.sigma2, a2), (gains.gamma_zeta, gains.sigma_zeta, 1 / m.k1)):
        if gain:
            rates.append(leak)
            d += leak * target**2 / (2 * gain)
    level = np.float64(d) / min(rates)
    bound = np.sqrt(2 * m.k1 * level / gains.L)

    # Remark 8, with d6 = d: the fluxes are estimated by the law's b3 with every error at its largest on V ≤ 2d/P.
    size = np.sqrt(4 * level)
    state = [size, 0.0, 0.0, beta + size, 0.0, 0.0]
    flux = size + abs(law.demand(gains, 0.0, m.gamma, state, 0.0, [-np.sqrt(2) * bound, r1, r2, r3]).b3)
    tolerance = np.nan_to_num(np.sqrt(d * gains.a1**2 / (576 * epsilon)) / flux)
    return {
        "lambda_max": Figure(lam, "informative", "the largest λ that meets condition (55)"),
        "ultimate_bound": Figure(float(bound), "informative", "the paper's bound (63) on the error", "rad"),
        "remark8_tolerance": Figure(float(tolerance), "informative", "relative error in R/L that Remark 8 allows"),
    }

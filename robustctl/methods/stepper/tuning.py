"""Gains from a bandwidth and a damping, and their refinement by simulation."""

import math
from dataclasses import replace

import numpy as np

from ...errors import SpecificationError
from ...job import Job
from ...proof.linear import closed_loop_matrix
from ...proof.rounding import Array
from ...runtime.laws.stepper import Gains
from .at_rest import corner_values, damping
from .model import Motor, count_angle, linear_controller, linear_plant
from .problem import Problem
from .trials import Case, Trial, cases, trial

_TUNED = ("a1", "c2", "L", "c3", "sigma", "gamma_zeta")
_SUCCESS_RATE, _FAILURE_RATE, _SUCCESS_MEMORY = 2 / 11, 9 / 11, 12  # the strategy's own: its aim, and trials averaged
_FIRST_STEP, _STEP_RANGE = 0.3, (0.03, 1.0)  # in the logarithms of the gains; smaller steps drown in quantisation
_DAMPING_WEIGHT = 50  # a damping ratio 0.02 too low counts like twice the error
_AFFORDABLE, _MOST_CASES = 60_000, 8  # samples, and runs, on which a candidate is tried
_CURRENT_LOOP_SPEED = 0.8  # c3 times the sample time; at 2 the sampled current loop is unstable


def placed(omega: float, xi: float, c3: float, motor: Motor) -> Gains:
    """At rest the loop is a lead compensator on a double integrator: s²(s + c2)(s + g) + k1 L g (s + a1) = 0,
    where g = γ + c3 is the current loop's rate. This puts a pair of its poles at (ω, ξ) and a third at −ω, neglecting
    back-EMF.
    """
    current_rate, A2, A1, A0 = motor.gamma + c3, (2 * xi + 1) * omega, (2 * xi + 1) * omega**2, omega**3
    if current_rate <= 1.5 * A2:
        raise SpecificationError(
            f"needs a current loop faster than R/L + c3 = {current_rate:.4g} rad/s; lower it, raise design.c3 "
            "or sample faster",
            key="design.bandwidth_hz",
        )
    n = A1 / (current_rate - A2)
    N = A0 + A1 * (current_rate + n)
    return Gains(
        a1=A0 * (current_rate + n) / N,
        sigma=16 * omega,
        c1=1e-5,
        c2=A2 + n,
        c3=c3,
        c4=c3,
        L=N / (motor.k1 * current_rate),
    )


def closed_form(problem: Problem, signals: Array, bandwidth: float) -> Gains:
    design, motor = problem.design, Motor.nominal(problem)
    omega = 2 * math.pi * bandwidth
    c3 = design.c3 or _CURRENT_LOOP_SPEED / problem.sample_time
    if not design.c3 and problem.drive.voltage and count_angle(problem):
        # One encoder count kicks the voltage by (γ + c3)·L·count; keep that to half of the supply.
        most = problem.drive.voltage / 2 / (placed(omega, design.damping, c3, motor).L * count_angle(problem))
        c3 = min(c3, max(most - motor.gamma, 3 * (2 * design.damping + 1) * omega - motor.gamma, omega))
    gains = placed(omega, design.damping, c3, motor)
    if not design.variant:
        return gains
    # ζ converges at about γζ·c2·ṙ², which is kept far below the bandwidth. α depends on where zero is, so it stays off.
    return replace(
        gains, gamma_zeta=0.03 * omega / (gains.c2 * max(abs(signals[:, 1]).max(), 1e-3) ** 2), sigma_zeta=0.01
    )


class Tuner:
    """A (1+1) evolution strategy with covariance adaptation (Igel, Suttorp and Hansen, 2006) on the log gains.

    It only asks whether a candidate beats the best so far, so most runs can be given up early.
    """

    def __init__(self, problem: Problem, signals: Array) -> None:
        self.problem, self.signals = problem, signals
        self.plants = linear_plant(problem, corner_values(problem), problem.sample_time).centers()
        self.cases = cases(problem, len(signals), affordable=_AFFORDABLE, most=_MOST_CASES)

    def shortfall(self, gains: Gains) -> float:
        controller = linear_controller(gains, Motor.nominal(self.problem).gamma, self.problem.sample_time).centers()
        return max(
            self.problem.design.damping_min - damping(np.linalg.eigvals(closed_loop_matrix(self.plants, controller))),
            0.0,
        )

    def cost(self, gains: Gains, give_up: float) -> float:
        worst = 0.0
        for i, case in enumerate(self.cases):
            if case.hardware.coarser == 1:
                cost = self._run(gains, case, give_up).cost(self.problem)
            else:
                cost = np.inf if self._run(gains, case, np.inf).faulted else 0.0
            if cost > worst:  # the case that is hardest for one candidate is tried first on the next
                worst = cost
                self.cases.insert(0, self.cases.pop(i))
            if worst >= give_up:
                break
        return worst

    def _run(self, gains: Gains, case: Case, give_up: float) -> Trial:
        values = self.problem.box.values(case.point)
        return trial(self.problem, gains, values, self.signals, case.hardware, give_up=give_up)

    def best_bandwidth(self, job: Job) -> float | None:
        """Of the half octaves from 5 Hz up, the one whose closed-form gains do best; None if all run away."""
        best, lowest = None, np.inf
        for bandwidth in np.round(5.0 * 2 ** np.arange(0, 10, 0.5)):
            job.begin(f"trying a bandwidth of {bandwidth:g} Hz")
            try:
                gains = closed_form(self.problem, self.signals, bandwidth)
            except SpecificationError:
                break
            # Too little damping counts like a much larger error.
            handicap = 1 + _DAMPING_WEIGHT * self.shortfall(gains)
            if (cost := self.cost(gains, lowest / handicap) * handicap) < lowest:
                best, lowest = float(bandwidth), cost
        return best

    def improvements(self, start: Gains, job: Job) -> list[Gains]:
        """Ever better gains, from `start` on."""
        design, rng = self.problem.design, np.random.default_rng(self.problem.design.seed)
        names = [name for name in _TUNED if getattr(start, name) and not (name == "c3" and design.c3)]
        found, size = [start], len(names)
        best = (self.shortfall(start), self.cost(start, np.inf))
        step, success, path, covariance, simulated = _FIRST_STEP, _SUCCESS_RATE, np.zeros(size), np.eye(size), 0
        for _ in range(20 * design.evaluations):
            if simulated >= design.evaluations or job.remaining <= 0:
                break
            job.show(f"tuning by simulation (best {math.degrees(best[1]):.4g}°)", simulated / design.evaluations)
            move = np.linalg.cholesky(covariance) @ rng.standard_normal(size)
            gains = replace(
                found[-1], **{name: getattr(found[-1], name) * math.exp(step * x) for name, x in zip(names, move)}
            )
            # Faster adaptation may help on this trajectory, but oscillates on a quicker one.
            natural = start.gamma_zeta * start.c2 / gains.c2
            gains = replace(gains, c4=gains.c3, gamma_zeta=min(max(gains.gamma_zeta, 0.8 * natural), 4 * natural))
            if (shortfall := self.shortfall(gains)) > best[0]:
                step *= 0.995  # costs no simulation, so it is worth trying again at much the same size
                continue
            simulated += not shortfall
            merit = (shortfall, np.inf if shortfall else self.cost(gains, np.inf if best[0] else best[1]))
            better = merit < best
            success += (better - success) / _SUCCESS_MEMORY
            # While every run faults there is nothing to follow, so the search widens instead.
            lost = not best[0] and np.isinf(best[1])
            step = (
                min(step * 1.05, 1.5)
                if lost
                else float(
                    np.clip(step * math.exp((success - _SUCCESS_RATE) / _FAILURE_RATE / (1 + size / 2)), *_STEP_RANGE)
                )
            )
            if better:
                best, fading, learning = merit, 2 / (size + 2), 4 / (size**2 + 6)
                found.append(gains)
                path = (1 - fading) * path + math.sqrt(fading * (2 - fading)) * move
                covariance = (1 - learning) * covariance + learning * np.outer(path, path)
        return found

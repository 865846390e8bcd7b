"""The paper's own quantities. Its bound (39) ignores sampling and is circular, so it guarantees nothing here."""

import numpy as np

from ...files.gain_file import Figure
from ...proof.linear import System
from ...proof.peak_gain import peak_gains
from ...runtime.laws import drc_ed as law
from .current_loop import Coefficients, Electrical, coefficients, has_the_papers_form
from .lumped import Lumped
from .problem import Problem, Rates


def _force_constants(problem: Problem) -> tuple[float, float]:
    ripple, (low, high) = problem.motor.total_ripple, problem.motor.force_constant.range
    return low * (1 - ripple), high * (1 + ripple)


def _weakest(problem: Problem) -> float:
    """k_s + δ²/(4ε) over k. The paper's s holds the true mass, for which the law has only the nominal one."""
    motor = problem.motor
    return _force_constants(problem)[0] / motor.force_constant.nominal * motor.mass.nominal / motor.mass.range[1]


def rate_of(problem: Problem, lumped: Lumped, given: Rates) -> float | None:
    """k, given as such or by (40). Without k_s, the two terms are taken equal, which is close to the best split."""
    if given.epsilon is None:
        return given.k
    robust = lumped.force**2 / (4 * given.epsilon)
    return ((given.k_s or robust) + robust) / _weakest(problem)


def _model_error(problem: Problem, electrical: Electrical) -> float:
    """The largest L1 norm of (1/Ĝ − 1/G)/s at the corners, leaving out any difference in static gain."""
    box, nominal = problem.linear_box, electrical.loop
    t = np.geomspace(1e-4, 1e2, 2000) / electrical.z0
    worst = 0.0
    for point in box.landmarks():
        b, b0, a1, a0 = map(float, coefficients(problem, box.values(point)))
        z0 = b0 / b
        response = (a0 / z0 - a1 + z0) / b * np.exp(-z0 * t) - electrical.A[0, 1] / nominal.b * np.exp(
            -electrical.z0 * t
        )
        worst = max(worst, abs(1 / nominal.b - 1 / b) + float(np.trapezoid(abs(response), t)))
    return worst


def figures(problem: Problem, model: law.Model, gains: law.Gains, lumped: Lumped, given: Rates) -> dict[str, Figure]:
    def shown(value: object, meaning: str, unit: str = "") -> Figure:
        return Figure(value, "informative", meaning, unit)

    D, mass = lumped.force, problem.motor.mass.range[0]
    result = {
        "pid": shown(list(gains.pid(model)), "Kp, Ki and Kd of the first stage"),
        "K_S": shown(gains.k / model.force_constant, "the gain (40) on s"),
        "force_bound": shown(D, "the force that feedforward may miss: the paper's δM", "N"),
        "feedforward_limits": shown(
            [lumped.feedforward, lumped.feedforward_step], "the feedforward, and its step per sample", "A"
        ),
    }
    if gains.eta is None or not has_the_papers_form(problem):
        return result

    electrical = Electrical.of(Coefficients(*map(float, coefficients(problem, problem.linear_box.nominal_values))))

    # With w1 = 1, choose k_s and w2 for the least bound on |s|.
    total, (low, high) = gains.k * _weakest(problem), _force_constants(problem)
    k_s = (np.array([total - D**2 / (4 * given.epsilon)]) if given.epsilon else total * np.linspace(0.01, 0.99, 197))[
        :, None
    ]
    epsilon = D**2 / (4 * (total - k_s))
    w2 = low * high / (4 * k_s) * (1 + np.geomspace(1e-3, 1e3, 400))  # all meet condition (38)
    delta = _model_error(problem, electrical) * (lumped.feedforward_step / model.Ts + gains.pid(model)[2] * D / mass)
    least = np.min([(k_s * K / low + w2) / 2 - np.hypot((k_s * K / low - w2) / 2, K / 2) for K in (low, high)], axis=0)
    radius = np.sqrt((epsilon + w2 * delta**2 / gains.eta) / least)
    surface = radius * np.sqrt(np.maximum(1, 2 * w2 * np.linalg.eigvalsh(electrical.P)[-1]))
    i, j = np.unravel_index(np.nan_to_num(surface, nan=np.inf).argmin(), surface.shape)
    A = np.array([[0, 1], [-gains.psi0, -gains.psi1]])
    sliding = System(
        A, np.eye(2)[:, 1:], np.eye(2)[1:], np.zeros((1, 1))
    )  # from the sliding variable to the speed error
    filtered = peak_gains(sliding.batched(1), 0, halvings=4).upper.item()
    K_e = gains.eta / 2 * electrical.B @ electrical.P
    return result | {
        "T": shown(electrical.T, "Proposition 1's transform, from (x3, x4) to the companion form"),
        "P": shown(electrical.P, "solves P A + Aᵀ P = −I"),
        "K_e": shown(K_e, "(η/2) Bᵀ P"),
        "inner_bandwidth": shown(float(K_e @ electrical.B), "K_e B", "rad/s"),
        "epsilon": shown(float(epsilon[i, 0]), "ε, which with k_s gives k"),
        "k_s": shown(float(k_s[i, 0]), "the nominal part of K_S"),
        "w1": shown(1.0, "weight on s in the paper's Lyapunov function"),
        "w2": shown(float(w2[i, j]), "weight on the current error"),
        "condition_38": shown(
            float(4 * k_s[i, 0] * w2[i, j] / (low * high)), "k_s over its lower limit (38); above 1 it holds"
        ),
        "B_d": shown(float(radius[i, j]), "the paper's radius (39), in mixed units"),
        "paper_error": shown(float(filtered * surface[i, j] / mass), "B_d as a position error", "m"),
    }

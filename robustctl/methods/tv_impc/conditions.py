"""What TV-IMPC needs of the plant and the exosystem, checked before anything is designed."""

import numpy as np

from ...errors import SpecificationError
from ...files.wording import pole_text
from ...job import Job
from ...proof.blocks import matrix
from ...proof.linear import growth_rate
from ...proof.rounding import Array
from ...runtime.laws import tv_impc as law
from ...runtime.laws.exosystem import Exosystem
from ...search.structure import uncontrollable_modes
from .model import eso_system, horizon_samples
from .problem import Problem

_EDGE = 1 - 1e-9
_OTHER_FORM = 'use design.form = "regulator"'
_LINGERING = 0.999  # a pole of this size takes a thousand samples to fade
_RINGING = 0.995  # a zero this near to −1 leaves the circle with a thousandth of a sample of delay


def _outermost(coefficients: Array | list[float]) -> complex:
    return complex(max(np.roots(coefficients), key=abs, default=0.0))


def require_plant(problem: Problem, model: law.Model, *, observing: bool) -> list[str]:
    """Refuse a plant that the internal model cannot copy or invert. Returns warnings."""
    if abs(pole := _outermost([1.0, *model.a])) >= _EDGE:
        key, advice = (
            ("inner_loop", "change kp and kd")
            if problem.inner_loop
            else ("plant", f"{_OTHER_FORM}, or add an [inner_loop]")
        )
        if problem.plant.time == "continuous":
            advice += ', or set plant.time = "discrete" if it is in z'
        raise SpecificationError(
            f"the plant is not stable: it has a pole at z = {pole_text(pole)} (modulus {abs(pole):.6g}); {advice}",
            key=key,
        )
    if abs(zero := _outermost(model.b)) >= _EDGE:
        raise SpecificationError(
            f"the plant has a zero at z = {pole_text(zero)}, on or outside the unit circle, and the internal "
            f"model of the paper's form must invert it; {_OTHER_FORM}",
            key="plant",
        )
    A, C = eso_system(model)
    for mode in uncontrollable_modes(A.T, C.T)[:1] if observing else ():
        raise SpecificationError(
            f"the ESO cannot observe the mode at z = {pole_text(mode)}; remove it from the plant, or set "
            "design.eso = false",
            key="plant",
        )
    return [
        f"The plant's zero at z = {pole_text(zero)} will make the input ring at "
        f"{np.angle(zero) / (2 * np.pi * problem.sample_time):.4g} Hz, for about {-1 / np.log(abs(zero)):.0f} "
        "samples after each kick."
        for zero in np.roots(model.b)
        if abs(zero) > 0.9 and zero.imag >= 0 and np.angle(zero) > 3 * -np.log(abs(zero))
    ]


def require_steady(problem: Problem, exosystem: Exosystem) -> None:
    some = matrix(exosystem.at(np.linspace(0, horizon_samples(problem), 50).round())[0])
    if 0.1 < (rate := growth_rate(some, True).min()) < np.inf:
        raise SpecificationError(
            f"grows by a factor of {np.exp(rate):.3g} every sample. S is the step from w(k) to w(k+1), even for a "
            "continuous plant; for ẇ = M w, write the entries of exp(M·Ts), or give exosystem.tones",
            key="exosystem.S",
        )


def paper_objection(problem: Problem, model: law.Model) -> str | None:
    """Why the paper's form would do badly on this plant, if it would."""
    if abs(pole := _outermost([1.0, *model.a])) >= _EDGE:
        return f"the plant has a pole at z = {pole_text(pole)}, which the paper's form cannot copy"
    if abs(zero := _outermost(model.b)) >= _EDGE:
        return f"the sampled plant has a zero at z = {pole_text(zero)}, which the paper's form cannot invert"
    if abs(zero) > _LINGERING:
        return f"the sampled plant has a zero at z = {pole_text(zero)}, which the paper's form would make a slow pole"
    for zero in [] if problem.plant.model.discrete else np.roots(model.b):
        if zero.real < -_RINGING:
            return f"the sampled plant has a zero at z = {pole_text(zero)}, whose inverse bears almost no real delay"
    return None


def require_observable(problem: Problem, exosystem: Exosystem, degree: int, job: Job) -> None:
    """Refuse an exosystem whose state cannot be told from ρ samples of r, somewhere on the horizon."""
    order, parts = len(exosystem.Q), []
    require_steady(problem, exosystem)
    count = horizon_samples(problem) + max(order, degree)
    for first in range(1, count, 20_000):
        job.begin("following the exosystem over its horizon", first / count)
        k = np.arange(float(first), min(first + 20_000, count))
        rows = matrix(exosystem.observability(k)) + np.zeros((len(k), 1, 1))
        finite = np.isfinite(rows).all(axis=(1, 2))
        if not finite.all():
            raise SpecificationError(
                f"is not finite near t = {(k[finite.argmin()] - order) * problem.sample_time:g} s; S and Q must be "
                f"defined from {order} samples before the start to as many after the horizon",
                key="exosystem",
            )
        past = rows[:, 1:] / np.maximum(abs(rows[:, 1:]).max(axis=1, keepdims=True), 1e-300)
        parts.append(np.column_stack([np.linalg.det(rows[:, 1:]), 1 / np.linalg.cond(past)]))
    determinant, conditioning = np.vstack(parts).T
    # Between two samples the determinant can pass through zero without landing on it.
    crossing = (determinant[:-1] * determinant[1:] < 0) & (abs(determinant[1:]) < 0.1 * abs(determinant).max())
    lost = ~(conditioning > 1e-14) | (abs(determinant) <= 1e-10 * abs(determinant).max()) | np.append(False, crossing)
    if lost.any():
        raise SpecificationError(
            f"loses observability at t = {max(lost.argmax() + 1 - order, 0) * problem.sample_time:g} s, where r no "
            "longer reveals w; change S or Q, or end the horizon before then",
            key="exosystem",
        )

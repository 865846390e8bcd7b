"""Holds a certified design to the problem's requirements, and says what limits it."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure
from ...files.wording import numbers_text, rounded_up
from ...runtime.arithmetic import Numeric
from .model import Feedback
from .problem import Problem
from .spaces import kp_limit


@dataclass(frozen=True)
class Requirements:
    problem: Problem
    K: Feedback
    scale: float | None  # None for gains that were given

    def require(self, key: str, reached: Numeric, what: str) -> None:
        limit = getattr(self.problem.design, key)
        if limit is not None and np.any(np.array(reached) > limit):
            raise SpecificationError(
                f"{what} {numbers_text(reached)}, above the limit of {numbers_text(limit)}; {self._limited_by(key)}",
                key=f"design.{key}",
            )

    def review(self, figures: dict[str, Figure], warnings: list[str]) -> None:
        design = self.problem.design
        bound, attained = (np.array(figures[name].value) for name in ("error_bound", "error_attained"))
        self.require("error_max", bound, f"an error of {numbers_text(attained)} is attained, and the bound reached is")
        if "effort_bound" in figures:
            self.require("effort_max", figures["effort_bound"].value, "the bound reached on the effort is")

        reached = attained > 0
        if "sampled_error_attained" in figures:
            sampled = np.array(figures["sampled_error_attained"].value)
            # Numeric larger number is a bound too. Where the gap has room, state one that the runtime also keeps.
            wider = np.array(rounded_up((sampled * (1 + 2e-4)).tolist(), 7))
            room = np.minimum(attained * (1 + design.gap), design.error_max or np.inf)
            bound = np.maximum(bound, np.where(wider <= room, wider, 0.0))
            figures["error_bound"] = replace(figures["error_bound"], value=bound.tolist())
            if (rise := (sampled[reached] / bound[reached]).max(initial=0.0) - 1) > 0:
                warnings.append(
                    f"error_bound is for the continuous loop. Sampled every {self.problem.sample_time:g} s, the "
                    f"worst case is {100 * rise:.3g} % above it; a shorter sample_time closes the difference."
                )
        gap = float((bound[reached] / attained[reached]).max(initial=1.0) - 1)
        figures["error_gap"] = Figure(gap, "checked", "error_bound over error_attained, less one")
        if gap > design.gap:
            warnings.append(
                f"The proof stopped at a gap of {100 * gap:.3g} %, short of {100 * design.gap:g} %. "
                "The bound holds; a higher design.proof_cells or time_limit may tighten it."
            )

    def _limited_by(self, key: str) -> str:
        design, K = self.problem.design, self.K
        if self.scale is None:
            return "change the gains or the limit"
        if key == "effort_max":
            return "raise the limit, lower design.scale or kp_max, or relax the other requirements"
        causes = []
        if key == "error_max" and (abs(K.Kp) >= 0.999 * kp_limit(self.problem)).any():
            causes.append("design.kp_max" if design.kp_max else "design.gain_max")
        if max(abs(K.Ki).max(), abs(K.Ks).max()) >= 0.999 * (design.gain_max or np.inf):
            causes.append("design.gain_max")
        if design.placed and self.scale >= 0.999 * max(design.scale_range or design.scale or [1.0]):
            causes.append(f"design.scale (g = {self.scale:g})")
        causes += [
            f"design.{other}"
            for other in ("effort_max", "error_max", "time_constant_max")
            if other != key and getattr(design, other)
        ]
        fallback = "the parameter ranges, sample_time" + (
            " and design.poles" if design.placed else " and the plant's zeros"
        )
        return f"it is limited by {' and '.join(dict.fromkeys(causes)) or fallback}"

"""Position-only adaptive control of a stepper, after Krishnamurthy and Khorrami (IEE Proc. CTA 151(4), 2004).

Equation numbers in this package are the paper's.
"""

from ..contract import Checker, Designer, Method, Simulator
from .problem import Problem


class Stepper:
    problem_type = Problem
    headline = ("peak_error", "static_error", "peak_current", "rms_current", "sampled_radius")
    trade_off = ("peak_voltage", "peak_error")

    def designer(self) -> Designer[Problem]:
        from . import design

        return design

    def checker(self) -> Checker[Problem]:
        from . import check

        return check

    def simulator(self) -> Simulator[Problem]:
        from . import scenarios

        return scenarios


METHOD: Method[Problem] = Stepper()

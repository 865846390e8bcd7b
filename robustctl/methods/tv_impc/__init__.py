"""TV-IMPC: time-varying internal model control, after Cao and Zhang.

Equation numbers in this package are those of "A robust design of time-varying internal model
principle-based control for ultra-precision tracking in a direct-drive servo stage".
"""

from ..contract import Checker, Designer, Method, Simulator
from .problem import Problem


class TvImpc:
    problem_type = Problem
    headline = (
        "error_bound",
        "error_attained",
        "decay_rate",
        "sensitivity_bound",
        "delay_margin",
        "tracking_error",
        "tracking_error_corners",
    )
    trade_off = ("peak_sensitivity", "disturbance_gain")

    def designer(self) -> Designer[Problem]:
        from . import design

        return design

    def checker(self) -> Checker[Problem]:
        from . import check

        return check

    def simulator(self) -> Simulator[Problem]:
        from . import scenarios

        return scenarios


METHOD: Method[Problem] = TvImpc()

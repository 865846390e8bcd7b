"""PID, tuned over a box of plants with exact dead time, and with its margins proved."""

from ..contract import Checker, Designer, Method, Simulator
from .problem import Problem


class Pid:
    problem_type = Problem
    headline = (
        "sensitivity_bound",
        "complementary_bound",
        "gain_margin_up",
        "phase_margin",
        "delay_margin",
        "range_margin",
        "error_bound",
        "input_bound",
        "overshoot",
        "settling_time",
    )
    trade_off = ("sensitivity_bound", "load_integral")

    def designer(self) -> Designer[Problem]:
        from . import design

        return design

    def checker(self) -> Checker[Problem]:
        from . import check

        return check

    def simulator(self) -> Simulator[Problem]:
        from . import scenarios

        return scenarios


METHOD: Method[Problem] = Pid()

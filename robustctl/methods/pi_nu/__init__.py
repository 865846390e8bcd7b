"""PIν: state feedback with ν integrators, after Celentano, Basin and Chadli (Asian J. Control, 2020).

Equation numbers in this package are the paper's.
"""

from ..contract import Checker, Designer, Method, Simulator
from .problem import Problem


class PiNu:
    problem_type = Problem
    headline = (
        "error_bound",
        "error_bound_between_samples",
        "input_bound",
        "sensitivity_bound",
        "gain_margin_up",
        "gain_margin_down",
        "phase_margin",
        "delay_margin",
        "range_margin",
    )
    trade_off = ("effort_bound", "error_bound")

    def designer(self) -> Designer[Problem]:
        from . import design

        return design

    def checker(self) -> Checker[Problem]:
        from . import check

        return check

    def simulator(self) -> Simulator[Problem]:
        from . import scenarios

        return scenarios


METHOD: Method[Problem] = PiNu()

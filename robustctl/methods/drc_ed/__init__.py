"""DRC+ED: deterministic robust control of a linear motor, with its current loop's dynamics.

Equation numbers in this package are those of Villegas, Hecker and Peña, "Deterministic robust control design
for an iron core linear drive including second order electrical dynamics".
"""

from ..contract import Checker, Designer, Method, Simulator
from .problem import Problem


class DrcEd:
    problem_type = Problem
    headline = ("error_bound", "command_bound", "sensitivity_bound", "sampled_radius")
    trade_off = ("command_noise", "error_bound")

    def designer(self) -> Designer[Problem]:
        from . import design

        return design

    def checker(self) -> Checker[Problem]:
        from . import check

        return check

    def simulator(self) -> Simulator[Problem]:
        from . import scenarios

        return scenarios


METHOD: Method[Problem] = DrcEd()

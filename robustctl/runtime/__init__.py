"""Runs a gain file. Imports the standard library only.

>>> controller = load("gains.json")  # doctest: +SKIP
>>> u = controller.step(r=1.0, y=0.0, x=[0.0, 0.0, 0.0])  # doctest: +SKIP
"""

from .controller import Controller, load
from .law import Status

__all__ = ["Controller", "Status", "load"]

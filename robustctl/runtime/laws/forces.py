"""Cogging and friction of a linear motor. The feedforward and the simulated plant share these models."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..arithmetic import Numeric, Vector, exp, maximum, minimum, power, sign, sin, tanh, total, where
from ..document import Fields, Rows


def harmonics(terms: Rows, pitch: float, x: Numeric) -> Numeric:
    """Σ amplitude·sin(order·2πx/pitch + phase), for rows of (order, amplitude, phase)."""
    return total(amplitude * sin(order * 2 * math.pi / pitch * x + phase) for order, amplitude, phase in terms)


def polynomial(coefficients: Sequence[float], x: Numeric) -> Numeric:
    """c₀ + c₁ x + c₂ x² + …"""
    result: Numeric = 0.0
    for coefficient in reversed(coefficients):
        result = result * x + coefficient
    return result


@dataclass(frozen=True)
class Cogging:
    pitch: float
    harmonics: Rows
    polynomial: list[float]

    @staticmethod
    def read(table: Fields) -> "Cogging":
        return Cogging(table.positive("pitch"), table.array("harmonics", None, 3), table.array("polynomial", None))

    def force(self, x: Numeric) -> Numeric:
        return polynomial(self.polynomial, x) + harmonics(self.harmonics, self.pitch, x)


@dataclass(frozen=True)
class Friction:
    """Stribeck friction with tanh for the sign, or generalised Maxwell-slip if there are `elements`."""

    coulomb: float
    static: float
    stribeck_speed: float
    shape: float
    sharpness: float
    viscous: float
    elements: Rows  # rows of (stiffness, share of the sliding force)
    attraction: float

    @staticmethod
    def read(table: Fields) -> "Friction":
        coulomb, static, viscous, attraction = map(table.number, ("coulomb", "static", "viscous", "attraction"))
        speed, shape, sharpness = map(table.positive, ("stribeck_speed", "shape", "sharpness"))
        return Friction(coulomb, static, speed, shape, sharpness, viscous, table.array("elements", None, 2), attraction)

    @property
    def states(self) -> int:
        return 2 * len(self.elements)

    def sliding(self, v: Numeric) -> Numeric:
        ratio = v / self.stribeck_speed
        fall = ratio * ratio if self.shape == 2 else power(abs(ratio), self.shape)
        return self.coulomb + (self.static - self.coulomb) * exp(-fall)

    def force(self, state: Vector, v: Numeric, travel: Numeric, time: float) -> tuple[Numeric, Vector]:
        """The force at speed v, and the state, after moving by `travel` in `time`.

        A Maxwell element (Al-Bender, Lampaert and Swevers, 2005) is a spring until its force reaches its
        share of the sliding force. It then slips, drawn towards that share, until the motion reverses.
        Its state is its force and the direction of slip.
        """
        level = self.sliding(v)
        if not self.elements:
            return level * tanh(self.sharpness * v) + self.viscous * v, []
        direction, memory = sign(v), exp(-self.attraction * time / level)
        updated = []
        for (stiffness, share), force, slip in zip(self.elements, state[::2], state[1::2]):
            limit, stretched = share * level, force + stiffness * travel
            slipping, yields = slip * direction > 0.0, abs(stretched) > limit
            drawn = direction * limit + (force - direction * limit) * memory
            held = where(yields, sign(stretched) * minimum(abs(stretched), maximum(limit, abs(force))), stretched)
            updated += [where(slipping, drawn, held), where(slipping, slip, where(yields, sign(stretched), 0.0))]
        return total(updated[::2]) + self.viscous * v, updated

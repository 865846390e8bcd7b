"""Sensitivity and stability margins of a sampled loop, from its frequency response."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..proof.linear import System, closed_loop_matrix
from ..proof.loop import ClosedLoop
from ..proof.responses import powers
from ..proof.rounding import Array

_POINTS = 2048  # on a step response


class Curves(Protocol):
    """What the report draws of a linear loop. Angles are in radians per sample."""

    def poles(self) -> Array:
        """None are given where they would be too many."""

    def angles(self) -> Array: ...

    def open_loop(self, angles: Array) -> Array: ...

    def sensitivity(self, angles: Array) -> Array: ...

    def steps(self, samples: int | None = None) -> "Steps":
        """Over that many samples, or until they have settled."""


class Steps(NamedTuple):
    """Responses of the outputs [instant, output, input]."""

    samples: Array
    reference: Array | None  # None if the loop is not linear in it
    load: Array  # at the plant's input


@dataclass(frozen=True)
class Loop:
    """A discrete, strictly proper plant and its controller, whose output is fed in with a plus sign."""

    plant: System
    controller: System
    tracking: System | None = None  # the closed loop from the references to the outputs, if it is linear in them

    @staticmethod
    def of(loop: ClosedLoop) -> "Loop":
        """From a loop of plain arrays."""
        plant, law, own, m = loop.plant, loop.law, loop.own, loop.outputs
        sensors = plant.sensors(loop.measured)
        return Loop(
            System(plant.transition, plant.drive, sensors, np.zeros((len(sensors), loop.inputs)), discrete=True),
            System(law[:own, :own], law[:own, own + m :], law[own:, :own], law[own:, own + m :], discrete=True),
            System(loop.A, loop.signals.state[:, :m], -loop.error_rows, np.zeros((m, m)), discrete=True),
        )

    def loaded(self) -> System:
        """The closed loop from a load at the plant's input to what is measured."""
        A, n = closed_loop_matrix(self.plant, self.controller), len(self.plant.A)
        return System(
            A, np.eye(len(A), n) @ self.plant.B, self.plant.C @ np.eye(n, len(A)), self.plant.D, discrete=True
        )

    def steps(self, samples: int | None = None) -> Steps:
        samples = samples or int(8 / max(-np.log(abs(self.poles()).max() + 1e-300), 1e-9)) + 10
        stride = 1 + samples // _POINTS
        count = samples // stride + 1

        def responses(system: System) -> Array:
            n, inputs = system.B.shape
            A = np.linalg.matrix_power(np.block([[system.A, system.B], [np.eye(inputs, n + inputs, n)]]), stride)
            states = powers([A[None, None]], np.eye(n + inputs, inputs, -n)[None, None], count)[0, 0, :n]
            return np.tensordot(system.C, states, 1).transpose(2, 0, 1)

        outputs = len(self.tracking.C) if self.tracking else 1
        return Steps(
            np.arange(count) * stride,
            responses(self.tracking) if self.tracking else None,
            responses(self.loaded())[:, :outputs],
        )

    def poles(self) -> Array:
        return np.linalg.eigvals(closed_loop_matrix(self.plant, self.controller))

    def angles(self, count: int = 600) -> Array:
        """Frequencies in rad/sample: a log grid, an even grid, and points around every closed-loop pole."""
        poles = self.poles()
        lowest = np.clip(abs(poles - 1).min() / 30, 1e-9, 1e-3)
        near = abs(np.angle(poles))[:, None] + abs(1 - abs(poles))[:, None] * np.linspace(-3, 3, 25)
        grids = np.geomspace(lowest, np.pi, count), np.linspace(0, np.pi, count), near.ravel()
        return np.unique(np.clip(np.concatenate(grids), lowest, np.pi))

    def open_loop(self, angles: Array) -> Array:
        """The loop transfer L at the plant's input, such that the sensitivity is (I + L)⁻¹."""
        points = np.exp(1j * angles) * (1 + 1e-12)  # just off the circle, where open-loop poles may lie
        return -self.controller.response(points) @ self.plant.response(points)

    def sensitivity(self, angles: Array) -> Array:
        L = self.open_loop(angles)
        return 1 / np.linalg.svd(np.eye(L.shape[-1]) + L, compute_uv=False)[..., -1]

    def peak_sensitivity(self) -> float:
        angles = self.angles()
        best = int(self.sensitivity(angles).argmax())
        closer = np.linspace(angles[max(best - 1, 0)], angles[min(best + 1, len(angles) - 1)], 41)
        return float(self.sensitivity(np.append(closer, angles[best])).max())

    def margins(self) -> tuple[float, float, float]:
        """For one input: the factors by which the gain may fall and rise, and the delay margin in samples."""
        angles = self.angles(3000)
        L = self.open_loop(angles)[:, 0, 0]

        def at_zeros(signal: Array, values: Array) -> Array:
            i = np.flatnonzero(signal[:-1] * signal[1:] < 0)
            return values[i] + (values[i + 1] - values[i]) * signal[i] / (signal[i] - signal[i + 1])

        real = np.append(at_zeros(L.imag, L.real), L[-1].real)
        factors = -1 / real[real < 0]
        level = np.log(abs(L) + 1e-300)
        delays = np.angle(-at_zeros(level, L)) % (2 * np.pi) / at_zeros(level, angles)
        return (
            float(factors[factors < 1].max(initial=0.0)),
            float(factors[factors > 1].min(initial=np.inf)),
            float(delays.min(initial=np.inf)),
        )

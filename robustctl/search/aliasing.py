"""Looks for unmodelled dynamics that the proof, which is about the sampled response, would not see."""

import numpy as np

from ..proof.linear import System, center
from ..proof.running import RunningLoop
from ..runtime.expression import evaluate
from .margins import Loop

_ALIASES = 8  # that are looked at, on either side of a frequency
_ANGLES = 600


def aliasing_doubts(loop: RunningLoop) -> list[str]:
    """A warning if the weight, read as one on the continuous plant, could fold a mode back into the loop's band."""
    closed, period = loop.at(loop.box.nominal), loop.plant.period
    if loop.unmodelled is None or (flow := closed.plant.flow) is None:
        return []
    sampled, angles = Loop.of(closed), np.linspace(0, np.pi, _ANGLES)[1:]
    law = sampled.controller.response(np.exp(1j * angles))
    to_the_input = np.linalg.solve(np.eye(closed.inputs) + sampled.open_loop(angles), law)
    A, B, C = map(center, (flow.A, flow.B, flow.C))
    plant = System(A, B @ flow.paths.T, np.vstack([C, np.eye(closed.measured, len(A))]), np.zeros((1, 1)))
    folded = angles + 2 * np.pi * np.arange(-_ALIASES, _ALIASES + 1)[:, None]
    weights = evaluate(loop.unmodelled, {"s": 1j * folded / period, **loop.box.nominal_values})
    hold = np.sinc(folded / (2 * np.pi))
    gains = abs(weights * hold) * abs(np.linalg.eigvals(to_the_input @ plant.response(1j * folded))).max(axis=-1)
    if gains.sum(axis=0).max() < 1 or gains.max() == gains[_ALIASES].max():
        return []
    hertz = abs(folded.ravel()[gains.argmax()]) / (2 * np.pi * period)
    return [
        f"plant.unmodelled is large near {hertz:.3g} Hz, above half the sample rate. The proof takes it as a bound on "
        "the sampled response, so it leaves out a mode there that sampling would fold back; put that mode in the plant."
    ]

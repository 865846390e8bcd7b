"""Coordinates for a search in which a unit step, in any direction, changes the loop by about as much.

They come from what the variables do to the loop's responses. So they do not depend on the units of states, inputs or
time, and gains that nearly cancel each other move together.
"""

import numpy as np

from ..proof.blocks import block
from ..proof.linear import System
from ..proof.loop import ClosedLoop, SampledPlant
from ..proof.rounding import Array, reachable
from ..proof.signal_gains import Orders

HUGE = 2.0**100  # a step in something linear that is so large that no slope is lost beside a constant
_ANGLES = 48
_STEP = 2.0  # the change in the responses that a unit step should make
_DAMPING = 1e-3  # keeps a step finite in directions that change nothing


def whitening(plant: SampledPlant, law: Array, slopes: Array, scales: Array, orders: Orders) -> Array:
    """T such that the variables x + T ξ are well scaled in ξ. `slopes` [variable, …] are those of `law`."""
    system, constant, moved = (_responses(ClosedLoop(plant, M)) for M in (law, 0 * law, HUGE * slopes))
    dA, dB, dC, dD = ((getattr(moved, name) - getattr(constant, name))[:, None] / HUGE for name in "ABCD")
    slowest = np.clip(abs(1 - np.linalg.eigvals(system.A)).min(), 1e-9, 0.1)
    circle = np.exp(1j * np.geomspace(slowest / 3, np.pi, _ANGLES)) * (1 + 1e-12)
    resolvent = np.linalg.inv(circle[:, None, None] * np.eye(len(system.A)) - system.A) * reachable(system.A)
    left, right = system.C @ resolvent, resolvent @ system.B
    changes = (left @ dA + dC) @ right + left @ dB + dD

    m, inputs = orders.outputs, len(scales)
    parts = [changes[..., m:, :inputs] * (scales[:, None] / scales)]
    # Each signal is taken at the largest amplitude that its bounds allow at each frequency.
    per_sample = [np.array(signal.per_sample(0, orders.period)) for signal in orders.signals]
    amplitudes = np.array(
        [(bounds / abs(1 - circle[:, None]) ** np.arange(len(bounds))).min(axis=1) for bounds in per_sample]
    )
    errors = (left @ system.B + system.D)[:, :m, inputs:] * amplitudes.T[:, None]
    if 0 < (largest := abs(errors).max()) < np.inf:
        parts.append(changes[..., :m, inputs:] * (amplitudes.T[:, None] / largest))
    J = np.hstack([part.reshape(len(part), int(np.prod(part.shape[1:]))) for part in parts]) * np.sqrt(
        np.log(3 * np.pi / slowest) / _ANGLES
    )

    sizes = np.linalg.norm(J, axis=1)
    useful = (sizes > 0) & np.isfinite(sizes)
    unit = J[useful] / sizes[useful, None]
    values, vectors = np.linalg.eigh((unit @ unit.conj().T).real)
    T = np.zeros((len(J), len(values)))
    T[useful] = (vectors / np.sqrt(values + _DAMPING)) @ vectors.T / sizes[useful, None]
    return _STEP * T


def _responses(loop: ClosedLoop) -> System:
    """From a signal added to u and then the loop's own signals, to the error and then u."""
    signals = loop.signals
    D = block([[np.zeros((loop.outputs + loop.inputs, loop.inputs)), block([[signals.error], [signals.input]])]])
    B = block([[loop.padded(loop.plant.drive), signals.state]])
    C = block([[loop.error_rows], [loop.input_rows]])
    return System(loop.A, B, C, D)

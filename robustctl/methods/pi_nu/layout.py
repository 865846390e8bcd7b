"""PIν's gains as two matrices, for the search: K = [Kp Ki₁ … Kiν Ks Ku], and the observer's L."""

from collections.abc import Mapping
from functools import cached_property
from math import factorial

import numpy as np

from ...proof.blocks import block
from ...proof.rounding import Array
from ...runtime.document import Json
from ...search.regulators import response_sizes, unit_inputs
from .model import held_correction
from .problem import Problem


class Layout:
    """Leading axes of K and L are a batch. A test shows that `law` agrees with the runtime's own law."""

    def __init__(self, problem: Problem, *, observed: bool) -> None:
        self.problem, self.observed, self.model = problem, observed, problem.nominal_plant.at(np.zeros(0))
        (self.n, self.inputs, self.m), order, Ts = problem.sizes, problem.design.order, problem.sample_time
        self.integrators = order * self.m
        self.estimated = len(self.model.B) if observed else self.n  # the states that Ks and Ku act on
        self.width = self.m + self.integrators + self.estimated
        # z⁺ = chain·z + feed·e
        steps = np.array(
            [[Ts ** (j - i) / factorial(j - i) if j >= i else 0.0 for i in range(order + 1)] for j in range(order + 1)]
        )
        self.chain, self.feed = np.kron(steps[1:, 1:], np.eye(self.m)), np.kron(steps[1:, :1], np.eye(self.m))
        self.correction = held_correction(problem, np.eye(self.n))

        # Rows that pick each argument of the law.
        sizes = [self.integrators, self.estimated * observed, self.m, self.m, self.n * (not observed)]
        z, estimate, r, y, x = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        self._signals = np.vstack([r - y, z, estimate, x])
        self._integrating = self.chain @ z + self.feed @ (r - y)
        if observed:
            self._predicted, self._miss = self.model.transition @ estimate, y - self.model.C @ estimate

    def law(self, K: Array, L: Array) -> Array:
        u = K @ self._signals
        if not self.observed:
            return block([[self._integrating], [u]])
        corrected = np.eye(self.estimated, self.n) @ self.correction @ L @ self._miss
        return block([[self._integrating], [self._predicted + self.model.drive @ u + corrected], [u]])

    def parts(self, K: Array) -> list[Array]:
        """Kp, the integrators' gains side by side, Ks and Ku."""
        return np.split(K, np.cumsum([self.m, self.integrators, self.n]), axis=-1)

    def gains(self, K: Array, L: Array) -> dict[str, Json]:
        """In the form of `[gains]`."""
        Kp, Ki, Ks, Ku = self.parts(K + 0.0)
        gains = {"Kp": Kp, "Ki": [Ki[:, i : i + self.m] for i in range(0, self.integrators, self.m)], "Ks": Ks}
        return gains | ({"L": L + 0.0} if self.observed else {}) | ({"Ku": Ku} if Ku.size else {})

    def joined(self, gains: Mapping[str, Json]) -> Array:
        """K from the form of `[gains]`."""
        K = np.hstack([gains["Kp"], *gains["Ki"], gains["Ks"], gains.get("Ku") or np.zeros((self.inputs, 0))])
        return np.pad(K, ((0, 0), (0, max(self.width - K.shape[1], 0))))[:, : self.width]

    def limits(self) -> Array:
        """On each entry of K."""
        design = self.problem.design
        limits = np.full((self.inputs, self.width), design.gain_max or np.inf)
        limits[:, : self.m] = design.kp_max or design.gain_max or np.inf
        limits[:, self.m + self.integrators + self.n :] = np.inf
        return limits

    def from_state_feedback(self, gain: Array, Kp: Array | None) -> Array:
        """K from u = −gain·(x, z) and a choice of Kp, which leaves the poles where they are (Remark 9).

        With no Kp it takes Theorem 6's: if Kp r and the state feedback already give the steady input, the integrators
        have no error to build up. x may or may not have the waiting inputs.
        """
        on_states = np.zeros((*gain.shape[:-1], self.estimated))
        on_states[..., : gain.shape[-1] - self.integrators] = -gain[..., : gain.shape[-1] - self.integrators]
        on_integrators = -gain[..., gain.shape[-1] - self.integrators :]
        state, input_ = self.steady
        if Kp is None:
            Kp = input_ - on_states @ state[: self.estimated]
        return block([[Kp, on_integrators, on_states + Kp @ self.model.C[:, : self.estimated]]])

    @cached_property
    def steady(self) -> tuple[Array, Array]:
        """A state of the model, and an input, that hold each output at one."""
        model, size = self.model, len(self.model.B)
        inputs = unit_inputs(response_sizes(model.transition, model.drive, model.C, 1e-3))
        states = response_sizes(model.transition, model.drive * inputs, np.eye(size), 1e-3).max(axis=1)
        units = np.concatenate([np.where(states > 0, states, 1.0), inputs])
        balance = (
            np.block([[model.transition - np.eye(size), model.drive], [model.C, np.zeros((self.m, self.inputs))]])
            * units
        )
        rows = np.maximum(abs(balance).max(axis=1), 1e-300)
        solution = units[:, None] * (np.linalg.pinv(balance / rows[:, None], rcond=1e-15) / rows)[:, size:]
        return solution[:size], solution[size:]

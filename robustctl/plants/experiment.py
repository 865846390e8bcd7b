"""The `[simulation]` table of the methods for linear plants."""

from collections.abc import Collection
from typing import Self

from ..errors import InputError
from ..files.names import require_names
from ..files.samples import SignalSamples
from ..files.values import Entries, NonNegative, Numbers, Positive, Section, Sizes, require_length
from ..runtime.document import Json
from .model import PlantModel
from .signals import NO_STATES


class SimulationSection(Section):
    duration: Positive | None = None
    settle: NonNegative = 0.0
    reference: Entries | None = None
    disturbance: Entries | None = None
    nonlinearity: Entries | None = None
    csv: SignalSamples | None = None
    x0: Numbers | None = None
    output_noise: Sizes | None = None
    state_noise: Sizes | None = None

    def expressions(self) -> list[Json]:
        return [self.reference, self.disturbance, self.nonlinearity]

    def resolved(self, model: PlantModel, parameters: Collection[str]) -> Self:
        n, inputs, outputs = model.sizes
        simulation = self.per_channel(
            "simulation", reference=outputs, disturbance=model.disturbances, nonlinearity=model.nonlinearities,
            output_noise=outputs, state_noise=n,
        )  # fmt: skip
        for key in () if model.physical else ("x0", "state_noise"):
            if getattr(simulation, key) is not None:
                raise InputError(f"{NO_STATES}; leave it out", key=f"simulation.{key}")
        if simulation.x0 is not None:
            require_length(simulation.x0, n, "simulation.x0", "one per state")
        names = [*parameters, "t"]
        require_names(simulation.reference, names, "simulation.reference")
        require_names(simulation.disturbance, names, "simulation.disturbance")
        names += [f"{letter}{i + 1}" for letter, count in (("x", n), ("u", inputs)) for i in range(count)]
        require_names(simulation.nonlinearity, names, "simulation.nonlinearity")
        if simulation.csv:
            width = len(simulation.csv.rows[0]) - 1
            if width not in (outputs, outputs + model.disturbances):
                raise InputError(
                    f"has {width} columns after the time, but needs {outputs} for the references, "
                    f"then optionally {model.disturbances} for the disturbances; name them, as in "
                    'csv = { file = "…", columns = ["…"] }',
                    key="simulation.csv",
                )
            if simulation.reference or (simulation.disturbance and width > outputs):
                raise InputError("gives a signal that is also given as an expression; keep one", key="simulation.csv")
        return simulation

"""Says which signal is to blame where an input may saturate."""

import numpy as np

from ..files.gain_file import Figure
from ..files.labels import Labels
from ..plants.signals import derivative_name
from ..proof.guarantee import never_saturates
from ..proof.running import INPUT, RunningLoop


def saturation_doubts(loop: RunningLoop, labels: Labels, figures: dict[str, Figure]) -> list[str]:
    if not loop.limits or never_saturates(loop, figures["input_bound"].value if "input_bound" in figures else None):
        return []
    return [f"The guarantee holds only while no input saturates, and {_cause(loop, labels, figures)}."]


def _cause(loop: RunningLoop, labels: Labels, figures: dict[str, Figure]) -> str:
    for signal in loop.orders.unbounded(INPUT)[:1]:
        inputs, place = loop.orders.channels("input"), loop.signals.index(signal)
        lacking = range(
            min(loop.orders.zeros("input", i, place) for i in inputs), int(np.isfinite(signal.bounds).argmax())
        )
        several = sum(other.kind == signal.kind for other in loop.signals) > 1
        return (
            f"the {signal.kind}{f' {signal.channel + 1}' * several} can drive it without limit; to have that checked, "
            f"bound its {' and '.join(map(derivative_name, lacking))} too, in the table form of signals.{signal.kind}"
        )
    bound = np.array(figures["input_bound"].value)
    worst = int((bound / np.maximum(loop.input_room, 1e-300)).argmax())
    shares = {
        name.removeprefix("input_from_"): figure.value[worst]
        for name, figure in figures.items()
        if name.startswith("input_from_")
    }
    source = max(shares, key=lambda name: shares[name])
    name, unit = (
        labels.inputs[worst] if labels.inputs else (f"input {worst + 1}" if len(bound) > 1 else "the input", "")
    )
    reach, room, share = (f"{x:.4g} {unit}".strip() for x in (bound[worst], loop.input_room[worst], shares[source]))
    return f"{name} may reach {reach} against a limit of {room}; the {source} is most to blame, with {share}"

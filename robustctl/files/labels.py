"""The names and units that the user gave to a plant's signals."""

import re
from collections.abc import Sequence
from typing import NamedTuple


class Label(NamedTuple):
    name: str
    unit: str = ""

    @staticmethod
    def of(text: str) -> "Label":
        """From "angle (rad)" or "angle [rad]"."""
        parts = re.fullmatch(r"(.+?)\s*(?:\((.*)\)|\[(\D.*)\])", text := " ".join(text.split()))
        return Label(parts[1], parts[2] or parts[3] or "") if parts else Label(text)

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def labelled(**ports: str) -> dict[str, list[Label]]:
    """From texts such as "angle (rad), speed (rad/s)"."""
    return {name: [Label.of(text) for text in texts.split(",")] for name, texts in ports.items()}


class Labels(NamedTuple):
    """Each is empty if the user gave none."""

    inputs: Sequence[Label] = ()
    outputs: Sequence[Label] = ()
    states: Sequence[Label] = ()

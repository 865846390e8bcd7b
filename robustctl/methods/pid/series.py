"""The constants of a series filter that the user gives as a transfer function."""

import numpy as np

from ...errors import InputError
from ...plants.description import Plant
from ...runtime.document import Json
from ...runtime.laws.pid import MAX_FILTER_ORDER


def series_constants(formula: float | str, sample_time: float, key: str) -> dict[str, Json]:
    """A filter in s is discretised by Tustin's rule."""
    try:
        model = Plant.model_validate({"tf": formula}).resolved({}).model
    except InputError as error:
        raise InputError(error.message, key=key) from None
    A, B, C, D, *_ = model.at({})
    if not model.dead_times.is_zero or len(A) > MAX_FILTER_ORDER:
        raise InputError(f"should have no dead time, and an order of at most {MAX_FILTER_ORDER}", key=key)
    poles, identity = np.linalg.eigvals(A), np.eye(len(A))
    if ((abs(poles) - 1 if model.discrete else poles.real) >= 0).any():
        raise InputError("should be stable; the integral belongs in Ki", key=key)
    if not model.discrete:
        back = np.linalg.inv(identity - A * sample_time / 2)
        A, B, C, D = 2 * back - identity, back @ B * sample_time, C @ back, D + C @ back @ B * sample_time / 2
    rest = np.linalg.solve(identity - A, B)
    if abs(gain := (C @ rest + D).item()) <= 1e-9 * (abs(C) @ abs(rest) + abs(D)).item():
        raise InputError("blocks a constant, so the loop could hold no output; change it", key=key)
    return {"A": A, "B": B[:, 0], "C": C[0], "D": D.item(), "rest": rest[:, 0], "gain": gain}

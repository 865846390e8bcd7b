"""A machine for the runtime to drive, which shares no code with robustctl's models or proofs."""

import numpy as np
import scipy.linalg

SUBSTEPS = 8  # a dead time must be a whole number of these


def plant_matrices(file, values):
    names = {name: q["nominal"] for name, q in file.problem["parameters"].items()} | values
    scope = {"__builtins__": {}, **{name: getattr(np, name) for name in ("sin", "cos", "asin", "sqrt", "exp")}, **names}

    def evaluated(rows):
        return np.array([[eval(str(x).replace("^", "**"), scope) for x in row] for row in rows], dtype=float)

    table = file.problem["plant"]
    plant = {key: evaluated(rows) for key, rows in table.items() if key in "ABCDEFN"}
    (m, n), inputs = plant["C"].shape, plant["B"].shape[1]
    loads = next((plant[key].shape[1] for key in "EF" if key in plant), 0)
    shapes = {"D": (m, inputs), "E": (n, loads), "F": (m, loads), "N": (n, 0)}
    dead_time = evaluated([table.get("dead_time", [0])])[0] + np.zeros(inputs)
    return {key: np.zeros(shape) for key, shape in shapes.items()} | plant | {"dead_time": dead_time}


class Machine:
    """The signals are r, d, g and the sensors' errors side by side, with a row for each substep."""

    def __init__(self, file, values=None, extra_dead_time=0.0, gain=1.0):
        self.file, self.plant = file, (plant := plant_matrices(file, values or {}))
        (self.m, self.n), self.gain = plant["C"].shape, gain
        self.discrete = file.problem["plant"].get("time") == "discrete"
        self.substeps = 1 if self.discrete else SUBSTEPS
        late = (
            file.problem["plant"].get("delay", 0) + (plant["dead_time"] + extra_dead_time) / file.sample_time
        ) * self.substeps
        self.late = np.round(late).astype(int)
        assert np.allclose(late, self.late)
        entering = np.hstack([plant["B"], plant["E"], plant["N"]])
        self.step = np.hstack([plant["A"], entering])
        if not self.discrete:
            square = np.vstack([self.step, np.zeros((entering.shape[1], self.step.shape[1]))])
            self.step = scipy.linalg.expm(square * file.sample_time / SUBSTEPS)[: self.n]
        self.ends = np.cumsum([self.m, plant["E"].shape[1], plant["N"].shape[1], self.m])
        self.width = self.ends[-1] + self.n

    def run(self, signals):
        """The true error and the input, at each substep."""
        controller, plant, x = self.file.controller(), self.plant, np.zeros(self.n)
        commands, errors = np.zeros((len(signals), len(self.late))), np.zeros((len(signals), self.m))
        for t, row in enumerate(signals):
            r, d, g, output_noise, state_noise = np.split(row, self.ends)

            def acting(least, t=t):
                return self.gain * np.array(
                    [
                        commands[t - max(late, least), j] * (t >= max(late, least))
                        for j, late in enumerate(np.minimum(self.late, t + 1))
                    ]
                )

            if t % self.substeps == 0:
                y = plant["C"] @ x + plant["D"] @ acting(1) + plant["F"] @ d
                measured = {"x": x + state_noise} if "x" in controller.inputs else {}
                commands[t : t + self.substeps] = controller.step(r=r, y=y + output_noise, **measured)
            else:
                y = plant["C"] @ x + plant["D"] @ acting(0) + plant["F"] @ d
            errors[t] = r - y
            x = self.step @ np.concatenate([x, acting(0), d, g])
        return errors, commands

    def impulse_responses(self, channel, samples):
        """Of the errors and then the inputs, at the samples, to a signal that is one for one sample."""
        signals = np.zeros(((samples + 1) * self.substeps, self.width))
        signals[self.substeps : 2 * self.substeps, channel] = 1.0  # after the first sample, which is special
        return np.hstack(self.run(signals))[self.substeps :: self.substeps]

    def worst_signals(self, bounds, orders, samples, watched):
        """Held signals whose differences of the given orders follow the sign of the response."""
        signals = np.zeros((samples, self.width))
        for channel in np.flatnonzero(bounds):
            response = self.impulse_responses(channel, samples)[:, watched]
            for _ in range(orders[channel]):
                response = np.cumsum(response)
            signals[:, channel] = np.sign(response[::-1]) * bounds[channel]
            for _ in range(orders[channel]):
                signals[:, channel] = np.cumsum(signals[:, channel]) * self.file.sample_time
        signals[0] *= np.array(orders) == 0  # smooth signals start from zero
        return np.repeat(signals, self.substeps, axis=0)

    def with_flowing_loads(self, signals, bounds, orders, watched):
        """The same signals, but with loads that choose their way at every substep."""
        signals, steps = signals.copy(), self.substeps
        for channel in (channel for channel in range(self.ends[0], self.ends[2]) if bounds[channel]):
            response = np.zeros((len(signals) // steps, steps))
            for phase in range(steps):
                pulse = np.zeros((len(signals) + steps, self.width))
                pulse[steps + phase, channel] = 1.0
                response[:, -1 - phase] = np.hstack(self.run(pulse))[steps::steps, watched]
            response = response.ravel()
            for _ in range(orders[channel]):
                response = np.cumsum(response)
            signal = np.sign(response[::-1]) * bounds[channel]
            for _ in range(orders[channel]):
                signal = np.cumsum(signal) * self.file.sample_time / steps
            signals[:, channel] = signal
        return signals

    def diverges(self, samples=600):
        response = abs(self.impulse_responses(0, samples)).max(axis=1)
        return not response[-samples // 8 :].max() < response[samples // 2 : -samples // 4].max() + 1e-9

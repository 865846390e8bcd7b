"""Measurements of known plants, computed without robustctl."""

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter, tf2ss


def response(num, den, dead_time, t, u, start=0.0):
    """To an input that is held between the times t. `start` scales an initial state of the size of a unit step's."""
    A, B, C, D = tf2ss(num, den)
    n, changes = len(A), np.flatnonzero(np.diff(u, prepend=0.0))
    block, state = np.block([[A, B], [np.zeros((1, n + 1))]]), np.zeros(n + 1)
    state[n - 1] = start * C[0, -1] ** -1 if start else 0.0
    events = sorted([(t[k] + dead_time, 0, u[k]) for k in changes] + [(time, 1, 0.0) for time in t])
    now, y, steps = t[0], [], {}
    for time, is_sample, level in events:
        span = round(time - now, 12)
        if span not in steps:
            steps[span] = expm(block * span)
        state, now = steps[span] @ state, time
        if is_sample:
            y.append(C[0] @ state[:n] + D[0, 0] * state[n])
        else:
            state[n] = level
    return np.array(y)


def steps(random, count, levels=8):
    """An input that rests, and then takes random levels."""
    u = np.repeat(random.uniform(-1, 1, levels), -(-count // levels))[:count]
    return np.append(np.zeros(count // 20), u)[:count]


def noise(random, count, memory=0.0):
    """Of unit variance; `memory` is the correlation of neighbours."""
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.normal(size=count + 500))[500:]


def write(path, heading, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=heading, comments="", fmt="%.10g")
    return path


def problem(plant, sample_time=1.0, **ranges):
    parameters = {name: {"range": list(ends)} for name, ends in ranges.items()}
    plant = {"tf": plant} if not isinstance(plant, dict) else plant
    return {"method": "pid", "sample_time": sample_time, "parameters": parameters, "plant": plant}


def random_case(seed, folder):
    """A problem with wide ranges, a noisy log and the true values. The seed also picks the plant and the noise."""
    random, count = np.random.default_rng(seed), 800
    K, T, L, z = random.uniform([0.5, 15, 2, 0.2], [4, 60, 15, 0.8])
    tf, den, ranges, truth = [
        ("K*exp(-L*s)/(T*s + 1)", [T, 1], {"L": (0, 50)}, {"L": L}),
        ("K/((T/3*s)^2 + 2*z*T/3*s + 1)", [T * T / 9, 2 * z * T / 3, 1], {"z": (0.02, 3)}, {"z": z}),
        ("K*exp(-L*s)/(T/2*s + 1)^2", [T * T / 4, T, 1], {"L": (0, 50)}, {"L": L}),
    ][seed % 3]
    memory, start = [0.0, 0.8, 0.0, 0.95][seed % 4], random.normal() * (seed % 5 < 2)
    t = np.cumsum(random.choice([0.8, 1.0, 1.2], count))
    u = steps(random, count, levels=1 if seed % 7 == 0 else 8)
    y = response([K], den, truth.get("L", 0.0), t, u, start)
    y += 20 + random.uniform(0.01, 0.06) * y.std() * noise(random, count, memory)
    log = write(folder / f"{seed}.csv", "time (s),u,y", t, u + 3, y)
    return problem(tf, K=(0.05, 20), T=(1, 500), **ranges), log, {"K": K, "T": T, **truth}

"""Random tabulated motions, played by the runtime on a plant that shares no code with robustctl."""

import numpy as np
import pytest
import scipy.interpolate
import scipy.signal

import robustctl
from tests.support import value

PERIOD, FINER = 2.5e-4, 4  # the plant is looked at four times a sample


def random_motion(rng):
    """Stretches of constant acceleration from rest to rest, so the acceleration steps at the ends and in between."""
    t = np.linspace(0, rng.uniform(0.05, 0.2), rng.integers(8, 120))
    fine = np.linspace(0, t[-1], 4001)
    a = rng.uniform(-1, 1, 6)[np.searchsorted(np.sort(rng.uniform(0, t[-1], 5)), fine)] * 10 ** rng.uniform(-1, 0.3)
    return t, np.interp(t, fine, np.cumsum(np.cumsum(a - a.mean())) * fine[1] ** 2) + rng.uniform(-0.1, 0.1)


def played(file, t, x, mass, lead):
    """Peak error, command and current, if the motion starts `lead` samples after the controller does."""
    A = np.array([[0, 1, 0, 0], [0, 0, 50 / mass, 0], [0, 0, -560, 1], [0, 0, -16e4, 0]])
    Ad, Bd, *_ = scipy.signal.cont2discrete((A, np.array([[0], [0], [160], [16e4]]), np.eye(4), 0), PERIOD / FINER)
    spline = scipy.interpolate.CubicSpline(t, x, bc_type="clamped")
    times = (np.arange(FINER * int(t[-1] / PERIOD + 400)) / FINER - lead) * PERIOD
    inside = np.clip(times, 0, t[-1])
    reference = np.column_stack([spline(inside), *(spline(inside, i) * (inside == times) for i in (1, 2))])
    controller, state, log = file.controller(), np.array([x[0], 0, 0, 0]), []
    waiting = [0.0] * file.problem["drive"]["delay"]
    for k, r in enumerate(reference):
        if k % FINER == 0:
            *waiting, applied = *controller.step(r=r, y=state[0], i=state[2]), *waiting
            assert not controller.status
        log.append((r[0] - state[0], applied, state[2]))
        state = Ad @ state + Bd[:, 0] * applied
    return abs(np.array(log)).max(axis=0)


@pytest.mark.parametrize("seed", range(12))
def test_no_run_passes_a_bound(seed):
    rng = np.random.default_rng(seed)
    t, x = random_motion(rng)
    gains = {"k": 65, "psi1": 188, "psi0": 45900, "eta": 12} if seed % 4 else {"k": 40, "psi1": 60, "psi0": 900}
    problem = {
        "method": "drc-ed",
        "sample_time": PERIOD,
        "motor": {"mass": "20 ± 0.1 %", "force_constant": 50, "pitch": 0.03},
        "current_loop": {"num": [160, 16e4], "den": [1, 560, 16e4]},
        "drive": {"current_limit": 500, "delay": seed % 2},
        "motion": {"csv": {"names": [], "rows": np.column_stack([t, x]).tolist()}},
        "gains": gains,
    }
    file = robustctl.analyze(problem)
    bounds = [value(file, f"{name}_bound") for name in ("error", "command", "current")]
    for mass, lead in ((20.02, 0), (19.98, 0), (20.02, 5), (20.02, 5 + rng.random()), (19.98, 5.001)):
        assert (played(file, t, x, mass, lead) <= bounds).all()
    assert not robustctl.simulate(file, corners=True).failures()

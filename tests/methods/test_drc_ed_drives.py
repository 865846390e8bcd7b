"""DRC+ED on fast current loops and ringing stages, against a nonlinear plant that shares no code with robustctl."""

import copy
from functools import cache

import control
import numpy as np
import pytest
import scipy.signal

import robustctl
from robustctl import CheckError, InputError, SpecificationError
from robustctl.methods.drc_ed.waveforms import Band
from tests.support import fixture, value

PERIOD, FINER = 1e-4, 8
STAGE = {
    "method": "drc-ed",
    "sample_time": PERIOD,
    "motor": {"mass": "2 ± 10 %", "force_constant": "36 ± 5 %", "pitch": 0.024, "disturbance": 0.4},
    "cogging": {"harmonics": [{"order": 2, "amplitude": 3}], "percent": 20},
    "friction": {"coulomb": 4, "viscous": 4, "percent": 20},
    "current_loop": {"bandwidth_hz": 1000},
    "drive": {"current_limit": 6, "current_noise": 0.005, "encoder_resolution": 1e-7},
    "motion": {"move": {"distance": 0.025, "speed": 1, "acceleration": 20, "jerk": 2000, "dwell": 0.01}},
}
SECOND_ORDER = {"parameters.w": "6283 ± 10 %", "current_loop": {"num": ["0.7*w", "w^2"], "den": [1, "1.4*w", "w^2"]}}
MODE = {"frequency_hz": "450 ± 2 %", "damping": 0.03, "share": 0.3}

# The changes to the problem; and for the true amplifier, its numerator, denominator and substeps of dead time.
DRIVES = {
    "second order": (SECOND_ORDER, [0.7 * 5655, 5655**2], [1, 1.4 * 5655, 5655**2], 0),
    "first order": ({"motor.ripple": [{"order": 2, "amplitude": 0.03}]}, [6283.18], [1, 6283.18], 0),
    "dead time": ({"current_loop": {"tf": "9000*exp(-3.75e-5*s)/(s + 9000)"}}, [9000], [1, 9000], 3),
    "no lag": ({"current_loop": {"tf": "1"}, "drive.delay": 2}, [1], [1], 0),
    "a mode": ({"motor.modes": MODE}, [6283.18], [1, 6283.18], 0),
    "a notch": ({"motor.modes": {"frequency": 7000, "damping": 0.02, "share": 1}}, [6283.18], [1, 6283.18], 0),
    "a mode beyond Nyquist": ({"motor.modes": MODE | {"frequency_hz": 7000}}, [6283.18], [1, 6283.18], 0),
}


@cache
def _designed(name):
    return robustctl.design(STAGE, overrides=DRIVES[name][0])


def designed(name):
    return copy.deepcopy(_designed(name))


def reference(t):
    """The move's way out, as position, speed and acceleration."""
    level = (np.sqrt(0.01**2 + 4 * 0.025 / 20) - 0.01) / 2 - 0.01
    starts = np.cumsum([0, 0.01, level, 0.01, 0, 0.01, level, 0.01])
    spans = np.maximum(t[:, None] - starts, 0)
    jerks = np.diff([0, 1, 0, -1, 0, -1, 0, 1, 0]) * 2000
    return np.column_stack([spans**3 @ jerks / 6, spans**2 @ jerks / 2, spans @ jerks])


def played(name, mass, force_constant, frequency, pushes, noise, lead):
    """The error, command and current at every substep. `pushes` scales dry friction and the disturbance."""
    file, (_, num, den, late) = _designed(name), DRIVES[name]
    s, motor = control.tf("s"), file.problem["motor"]
    body = 1 / s**2
    for mode in motor.get("modes", []):
        speed = (mode.get("frequency") or {"nominal": 2 * np.pi * mode["frequency_hz"]["nominal"]})[
            "nominal"
        ] * frequency
        body += mode["share"]["nominal"] / (s**2 + 2 * mode["damping"]["nominal"] * speed * s + speed**2)
    h = PERIOD / FINER
    A, B, C, _ = scipy.signal.tf2ss(body.num[0][0] / mass, body.den[0][0])
    step, push, *_ = scipy.signal.cont2discrete((A, B, C, 0), h)
    Aa, Ba, Ca, Da, _ = scipy.signal.cont2discrete(scipy.signal.tf2ss(num, den), h / 2)
    x, q, controller, log = np.zeros(len(A)), np.zeros(len(Aa)), file.controller(), []
    waiting, current = [0.0] * (file.problem["drive"]["delay"] * FINER + late), 0.0
    for k, r in enumerate(reference((np.arange(len(pushes)) / FINER - lead) * PERIOD)):
        position, speed = (C @ x).item(), (C @ A @ x).item()
        if k % FINER == 0:
            (u,) = controller.step(r=r, y=position + 5e-8 * noise[k, 0], i=current + 0.005 * noise[k, 1])
            assert not controller.status
        log.append((position - r[0], u, current))
        applied, *waiting = *waiting, u
        middle = Aa @ q + Ba[:, 0] * applied
        q = Aa @ middle + Ba[:, 0] * applied
        mean, current = ((Ca @ state + Da[0] * applied).item() for state in (middle, q))
        wave = np.sin(4 * np.pi * position / 0.024)
        ripple = sum(term["amplitude"] for term in motor["ripple"]) * wave
        x = step @ x + push[:, 0] * (force_constant * (1 + ripple) * mean - 3.6 * wave - 4.8 * speed + 5.2 * pushes[k])
    return np.array(log)


@pytest.mark.parametrize("name", DRIVES)
def test_no_run_passes_a_bound(name):
    file, rng, count = designed(name), np.random.default_rng(0), 1300 * FINER
    bounds = np.array([robustctl.verify(file)[f"{figure}_bound"] for figure in ("error", "command", "current")])
    plant, quiet = (2.2, 34.2, 0.98 if name == "a mode" else 1), np.zeros((count, 2))
    alone = played(name, *plant, quiet[:, 0], quiet, 300.4)
    # The response to a kick at rest shows the worst waveform.
    kicked = played(name, *plant, np.eye(1, 300 * FINER, FINER)[0], quiet, 300.4)[FINER:, 0]
    end = abs(alone[:, 0]).argmax()
    worst = np.zeros(count)
    worst[end - len(kicked) + 1 : end + 1] = np.sign(kicked[::-1] * alone[end, 0])
    peaks = abs(played(name, *plant, worst, quiet, 300.4)).max(axis=0)
    assert (peaks <= bounds).all() and bounds[0] < 2 * peaks[0]
    signs = np.repeat(rng.choice([-1.0, 1.0], (count, 3)), 13, axis=0)[:count]
    assert (abs(played(name, 1.8, 37.8, 2 - plant[2], signs[:, 0], signs[:, 1:], 5)).max(axis=0) <= bounds).all()
    assert not robustctl.simulate(file, corners=True).failures()
    assert not robustctl.simulate(file, worst_case=True).failures()


def test_fast_loops_meet_their_targets():
    assert (
        value(designed("second order"), "error_bound") <= 30e-6
        and value(designed("first order"), "error_bound") <= 18e-6
    )
    assert [value(designed(name), "ed") for name in ("second order", "first order", "no lag")] == [
        "as in the paper",
        "fitted",
        "left out",
    ]


@pytest.mark.parametrize(("hertz", "mass"), [(200, 2), (200, 200), (3000, 2), (3000, 200)])
def test_any_loop_and_mass(hertz, mass):
    changes = {
        "current_loop.bandwidth_hz": f"{hertz} ± 15 %",
        "motor.mass": f"{mass} ± 10 %",
        "motor.force_constant": 18 * mass,
    }
    file = robustctl.design(STAGE, overrides=changes)
    assert value(file, "error_bound") < 40e-6 and value(file, "sensitivity_bound") <= 2


def test_a_current_loop_from_python_control():
    settings = {key: table for key, table in STAGE.items() if key not in ("method", "current_loop")}
    file = robustctl.design(robustctl.from_control(control.tf(6283, [1, 6283]), "drc-ed", settings=settings))
    assert value(file, "error_bound") <= 18e-6


def test_a_discrete_loop_is_near_its_continuous_twin():
    file = robustctl.design(STAGE, overrides={"current_loop": {"tf": "0.4665/(z - 0.5335)"}})
    assert 1 < value(file, "error_bound") / value(designed("first order"), "error_bound") < 1.8
    assert robustctl.verify(file) and not robustctl.simulate(file, worst_case=True).failures()


def test_a_notch_pays_and_a_rigid_design_would_ring():
    file, changes = designed("a notch"), DRIVES["a notch"][0]
    plain = robustctl.design(STAGE, overrides=changes | {"design.filter": "none"})
    assert file.gains.keys() & {"notches", "low_pass_hz"} and value(file, "error_bound") < 0.9 * value(
        plain, "error_bound"
    )
    again = robustctl.analyze(STAGE | {"gains": file.gains}, overrides=changes)
    assert value(again, "error_bound") == value(file, "error_bound")
    with pytest.raises(SpecificationError, match="unstable"):
        robustctl.analyze(STAGE | {"gains": designed("first order").gains}, overrides=changes)


def test_the_sensitivity_bound_against_python_control():
    gains = {"k": 150, "psi1": 200, "psi0": 2e4, "notches": {"frequency_hz": 700}, "low_pass_hz": 2500}
    file = robustctl.analyze(
        STAGE | {"gains": gains}, overrides={"motor.mass": 2, "motor.force_constant": 36, "drive.current_limit": 99}
    )
    s, z, (Kp, Ki, Kd), pole = control.tf("s"), control.tf([1, 0], 1, PERIOD), value(file, "pid"), np.exp(-0.5)
    notch, low = 2 * np.pi * 700, 2 * np.pi * 2500
    parts = [
        control.c2d(18 / s**2 / (s / (2000 * np.pi) + 1), PERIOD) / z,
        Kp + Ki * PERIOD * z / (z - 1) + Kd * (1 - pole) / PERIOD * (z - 1) / (z - pole),
        control.c2d(
            (s**2 + 0.1 * notch * s + notch**2) / (s**2 + notch * s + notch**2),
            PERIOD,
            "tustin",
            prewarp_frequency=notch,
        ),
        control.c2d(low**2 / (s**2 + 2**0.5 * low * s + low**2), PERIOD, "tustin", prewarp_frequency=low),
    ]
    circle = np.exp(1j * np.geomspace(3e-3, np.pi, 3000))
    peak = abs(1 / (1 + np.prod([part(circle) for part in parts], axis=0))).max()
    assert peak <= value(file, "sensitivity_bound") <= 1.012 * peak


@pytest.mark.parametrize("table", ["motor", "current_loop"])
def test_unmodelled_dynamics_slow_the_design(table):
    changes = {f"{table}.unmodelled": "s^2/2500^2"}
    assert robustctl.verify(robustctl.design(STAGE, overrides=changes))["unmodelled_gain"] < 1
    with pytest.raises(SpecificationError, match=f"{table}.unmodelled"):
        robustctl.analyze(STAGE | {"gains": designed("first order").gains}, overrides=changes)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda f: f.problem["motor"]["modes"][0]["damping"].update(range=[0.01, 0.03]),
        lambda f: f.problem["motor"]["modes"][0]["share"].update(nominal=-0.7, range=[-0.7, -0.7]),
        lambda f: f.problem["current_loop"].update(dead_time=[5e-5]),
        lambda f: f.problem["motor"].update(unmodelled=0.99),
        lambda f: f.certificate["frequency"].update(command="."),
        lambda f: f.certificate.pop("amplifier"),
        lambda f: (f.gains.pop("notches", None), f.gains.pop("low_pass_hz", None)),
    ],
)
def test_a_broken_claim_is_rejected(spoil):
    spoil(file := designed("a notch"))
    with pytest.raises(CheckError):
        robustctl.verify(file)


def test_a_format_1_certificate_does_not_cover_modes():
    file = fixture("drc-ed")
    file.problem["motor"]["modes"] = [MODE]
    with pytest.raises(CheckError, match="format 1"):
        robustctl.verify(file)


def test_the_splits_of_a_step():
    splits = Band.around(np.repeat([0.0, 1.0], 50), 0.0).splits()
    assert splits[-1] == pytest.approx([0.5, 1 / 4096, 1], rel=2e-3) and (2 * splits[:, 0] + splits[:, 1] >= 1).all()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"current_loop.tf": "1/(s + 1)"}, "bandwidth_hz: cannot be given beside"),
        ({"motor.modes": {"damping": 0.1, "share": 1}}, r"modes\[0\]: needs either"),
        ({"design.filter": "notch"}, "needs motor.modes"),
        ({"motor.unmodelled": 0.1, "current_loop.unmodelled": 0.1}, "keep the larger"),
        ({"gains": {"k": 1, "psi0": 1, "psi1": 1, "low_pass_hz": 6000}}, "below half the sample rate"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(InputError, match=words):
        robustctl.design(STAGE, overrides=changes)

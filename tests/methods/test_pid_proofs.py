"""PID's proofs against loops with a state for every sample of dead time, which share no code with robustctl."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import robustctl
from robustctl import CheckError, SpecificationError
from robustctl.job import Job
from robustctl.methods.pid.model import linear_law, spectrum
from robustctl.search.frequency_tree import frequency_tree
from robustctl.workflows.loading import problem_of
from tests.support import PROBLEMS, fixture, pid, value

CIRCLE = np.exp(1j * np.unique([np.geomspace(1e-4, np.pi, 3000), np.linspace(1e-4, np.pi, 3000)]))
# Each plant as the user writes it, and as its numerator and denominator.
KINDS = [
    ("k*exp(-L*s)/(T*s + 1)", lambda k, T: ([k], [T, 1])),
    ("k*exp(-L*s)/(s*(T*s + 1))", lambda k, T: ([k], [T, 1, 0])),
    ("-k*(1 - 0.3*s)*exp(-L*s)/(T^2*s^2 + 0.6*T*s + 1)", lambda k, T: ([0.3 * k, -k], [T * T, 0.6 * T, 1])),
    ("k*exp(-L*s)/(8*T*s - 1)", lambda k, T: ([k], [8 * T, -1])),
    ("k*(0.4*T*s + 1)*exp(-L*s)/(T*s + 1)", lambda k, T: ([0.4 * T * k, k], [T, 1])),
    ("k*exp(-L*s)/((T*s + 1)*(0.002*s + 1))", lambda k, T: ([k], np.polymul([T, 1], [0.002, 1]))),
]


def polynomials(file, num, den, dead_time):
    """The numerators and denominators in z of the sampled plant and of the law."""
    Ts, (A, B, C, D) = file.sample_time, scipy.signal.tf2ss(num, den)
    whole, part = divmod(dead_time / Ts, 1)
    full, late = (scipy.linalg.expm(np.block([[A, B], [np.zeros(len(A) + 1)]]) * Ts * t)[:-1] for t in (1, 1 - part))
    (newer,), below = scipy.signal.ss2tf(full[:, :-1], late[:, -1:], C, 0)
    (older,), _ = scipy.signal.ss2tf(full[:, :-1], (full - late)[:, -1:], C, D)
    plant = np.polyadd(np.append(newer, 0), older), np.append(below, np.zeros(int(whole) + 1))
    (Kp, Ki, Kd), Tf = (
        (np.array(file.gains[name]).item() for name in ("Kp", "Ki", "Kd")),
        file.gains["derivative_filter"],
    )
    lag = [Tf + Ts, -Tf]
    above = np.polyadd(np.polymul([Kp, Ki * Ts - Kp], lag), Kd * np.array([1, -2, 1]))
    return plant, (above, np.polymul([1, -1], lag))


def radius(plant, law, gain=1.0):
    return abs(np.roots(np.polyadd(np.polymul(plant[1], law[1]), gain * np.polymul(plant[0], law[0])))).max()


@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.long), *range(3, 12)])
def test_no_plant_in_the_box_breaks_a_figure(seed):
    rng, (tf, sides) = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    middle, spread = rng.uniform([0.5, 1, 0.3], [3, 3, 1]), rng.uniform(0.02, 0.25, 3) * [1, 1, 1.5]
    parameters = {name: f"{x} ± {100 * part} %" for name, x, part in zip("kTL", middle, spread)}
    settings = {"structure": "pid" if seed // 6 and seed != 10 else "pi", "range_margin": seed < 3}
    file = robustctl.design(pid(tf, rng.uniform(0.04, 0.15), parameters, **settings))
    proved, highest = robustctl.verify(file), np.zeros(3)
    for where in np.vstack([rng.choice([-1, 1], (16, 3)), rng.uniform(-1, 1, (8, 3))]):
        k, T, L = middle * (1 + spread * where)
        plant, law = polynomials(file, *sides(k, T), L)
        P, C = (np.polyval(above, CIRCLE) / np.polyval(below, CIRCLE) for above, below in (plant, law))
        highest = np.maximum(highest, abs(np.array([P**0, P * C, C]) / (1 + P * C)).max(axis=1))
        assert (
            max(radius(plant, law, factor) for factor in (1, proved["gain_margin_up"], proved["gain_margin_down"])) < 1
        )
        assert radius(*polynomials(file, *sides(k, T), L + proved.get("delay_margin", 0))) < 1
        k, T, L = middle * (1 + spread * where * proved.get("range_margin", 1))
        assert radius(*polynomials(file, *sides(k, T), max(L, 0))) < 1
    bounds = [proved[f"{name}_bound"] for name in ("sensitivity", "complementary", "noise_gain")]
    assert (highest <= bounds).all() and bounds[0] < 1.06 * highest[0]


def test_the_range_margin_of_de_gaston_and_safonov():
    file = robustctl.analyze(PROBLEMS / "pid-de-gaston.toml")
    assert 3.38 <= robustctl.verify(file)["range_margin"] <= value(file, "range_margin_attained") <= 3.4174


def island(size):
    """Its unstable plants are a disc, which no corner or edge of the box touches."""
    parameters = {"a": f"1.4 ± {1.1 * size}", "b": f"0.85 ± {0.85 * size}"}
    tf = "(1.01 + 6*a + 6*b + 2*a*b)/(s*(s^2 + (a + b + 1)*s + a + b + 3))"
    return pid(tf, 1e-6, parameters, range_margin=True) | {"gains": {"Kp": 1}}


def test_an_island_of_instability():
    file = robustctl.analyze(island(0.1))
    assert 0.99 * 30 / 11 <= value(file, "range_margin") <= value(file, "range_margin_attained") <= 1.001 * 30 / 11
    with pytest.raises(SpecificationError, match="unstable at a = "):
        robustctl.analyze(island(1))


def test_a_loop_that_is_unstable_throughout_is_rejected():
    """Its sensitivity is bounded all the same, so only the count of turns can tell."""
    file = fixture("pid")
    file.gains.update(Kp=[[-1.0]], Ki=[[-0.01]])
    problem = problem_of(file.problem, None, None)
    responses = spectrum(problem, problem.late_plant, linear_law(file), peaks=True)
    found = frequency_tree(responses, 1e-3, Job(), "", lambda attained, _: 2 * attained + 1, 5)
    assert np.isfinite(found.upper).all()
    file.certificate["frequency"]["tree"] = found.tree
    with pytest.raises(CheckError, match="nominal loop is unstable"):
        robustctl.verify(file)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda f: f.problem["parameters"]["L"].update(range=[12, 20.5]),
        lambda f: f.problem["plant"].update(delay=1),
        lambda f: f.problem["plant"].update(unmodelled="30*s"),
        lambda f: f.problem["design"].update(noise_gain_max=1.0),
        lambda f: f.problem["design"].update(overshoot_max=0.01),
        lambda f: f.gains.update(Ki=[[1.05 * f.gains["Ki"][0][0]]]),
        lambda f: f.gains.update(low_pass_hz=0.05),
        lambda f: f.certificate["frequency"].update(tree="."),
        lambda f: f.certificate["frequency"].update(tree=f.certificate["frequency"]["tree"][:-1]),
        lambda f: f.certificate["range"].update(factor=1.1 * f.certificate["range"]["factor"]),
    ],
)
def test_a_broken_claim_is_rejected(spoil):
    spoil(file := fixture("pid"))
    with pytest.raises(CheckError):
        robustctl.verify(file)

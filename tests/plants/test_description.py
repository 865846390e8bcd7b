import contextlib
import itertools
import random

import control
import numpy as np
import pytest
import scipy.optimize

import robustctl
from robustctl import InputError
from robustctl.files.problem_file import validate
from robustctl.plants.description import Plant
from robustctl.plants.parameters import between
from tests.support import example, value

PARAMETERS = {"k": between(1.5, 2.0, 3.0), "c": between(0.2, 0.3, 0.5), "L": between(0.1, 0.2, 0.4)}


def plant(**table):
    return validate(Plant, table).resolved(PARAMETERS)


def response(described, points, **values):
    """[point, output, input], dead times included."""
    model, values = described.model, described.box(PARAMETERS).nominal_values | values
    A, B, C, D, *_ = model.at(values)
    paths = C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B + 0j) + D
    return (
        paths
        * np.exp(-points[:, None, None] * model.dead_times.at(values))
        @ np.eye(model.sizes.inputs)[list(model.paths)]
    )


def random_roots(rng, count, discrete):
    pairs = rng.integers(count // 2 + 1)
    upper = 10 ** rng.uniform(-1, 3, pairs) * np.exp(1j * rng.uniform(1.6, 3.1, pairs))
    real = 10 ** rng.uniform(-1, 3, count - 2 * pairs) * rng.choice([-1, -1, -1, 0, 0.01], count - 2 * pairs)
    roots = np.concatenate([upper, upper.conj(), real])
    return np.exp(roots * 0.003) if discrete else roots


@pytest.mark.parametrize("seed", range(40))
def test_realisations_match_python_control(seed):
    rng, discrete = np.random.default_rng(seed), seed % 4 == 0
    outputs, inputs = rng.integers(1, 4, 2) if seed % 2 else (1, 1)
    orders = rng.integers(1, 4 if seed % 2 or discrete else 12, (outputs, inputs))
    den, num = (
        [[np.atleast_1d(np.poly(random_roots(rng, order(n), discrete)).real) for n in row] for row in orders]
        for order in (int, lambda n: rng.integers(n + 1))
    )
    system = control.tf(num, den, 0.003 if discrete else 0)
    described = plant(**robustctl.from_control(system, "pi-nu", sample_time=0.003)["plant"])
    points = np.exp(1j * np.geomspace(0.05, 3, 30)) if discrete else 1j * np.geomspace(0.03, 3000, 30)
    expected = np.moveaxis(system(points, squeeze=False), -1, 0)
    assert np.allclose(response(described, points), expected, rtol=1e-7, atol=1e-12 * abs(expected).max())


def test_large_coefficients_give_entries_of_the_size_of_the_poles():
    den = np.poly([-0.5, -1, -2, -3, -5, -8, -13, -21, -34, -55, -89.5]) * 0.3
    described = plant(num=[1e10], den=den.tolist())
    A, B, C, *_ = described.model.at({})
    assert den.max() > 1e10 and max(abs(M).max() for M in (A, B, C)) < 600
    gains = abs(np.linalg.solve(1j * np.geomspace(0.01, 1e3, 200)[:, None, None] * np.eye(11) - A, B + 0j)).max(axis=0)
    assert 0.01 < gains.min() <= gains.max() < 4


@pytest.mark.parametrize(
    ("tf", "states"),
    [
        ("k*exp(-L*s)/(c*s + 1)", 1),
        ("(1 + 1/(c*s))*k/(s^2 + 2*c*sqrt(k)*s + k)", 3),
        ("1/(s - k)/(1 + 5/(s - k))", 1),
        ("(1 - exp(-s*L))/s", 1),
        ("(s + k)^3/(s + c)^3*exp(-s/10)^2", 3),
        ("k*exp(-L*s)", 0),
        ([["1/(s - k)", "c/(s - k)"], ["1/(s - k)", "c/(s - k) + 1/(s + 1)"]], 2),
        ([["k/s", "exp(-L*s)/(s*(s + c))"]], 2),
        ([["k*exp(-s)/(c*s + 1)", 0], ["exp(-3*s)/(s + 1)", "2/(s + k)"]], 3),
    ],
)
def test_a_realisation_follows_its_parameters(tf, states):
    described, points = plant(tf=tf), 1j * np.geomspace(0.05, 50, 9)
    assert described.model.sizes.states == states
    for values in ({"k": 1.5, "c": 0.5, "L": 0.1}, {"k": 2.7, "c": 0.21, "L": 0.33}):
        scope = {"exp": np.exp, "sqrt": np.sqrt, "s": points, **values}
        expected = [[eval(str(x).replace("^", "**"), scope) + 0 * points for x in row] for row in np.atleast_2d(tf)]
        assert np.allclose(response(described, points, **values), np.moveaxis(expected, -1, 0), rtol=1e-10)


def test_letters_and_time():
    assert plant(tf="0.1*z^-2/(z - 0.9)").model.discrete
    damped = validate(Plant, {"tf": "1/(s^2 + 2*z*s + 1)"}).resolved({"z": between(0.1, 0.2, 0.3)})
    assert not damped.model.discrete and damped.model.names == {"z"}


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"tf": "s^2/(s + 1)"}, r"plant\.tf: is improper"),
        ({"tf": [["1/s", "1 + s"]]}, r"plant\.tf\[0\]\[1\]: is improper"),
        ({"num": [1, 2, 3], "den": [0, 1, 1]}, r"plant\.num: is improper"),
        ({"tf": "z^2/(z - 0.5)"}, "is not causal"),
        ({"tf": "exp(L*s)/(s + 1)"}, "is not causal"),
        ({"tf": "1/s", "dead_time": "L - 0.15"}, r"dead_time: is not causal.*L = 0\.1"),
        ({"tf": "1/(s + exp(-s))"}, "dead time inside a sum"),
        ({"tf": "1/sqrt(s)"}, "may use s only"),
        ({"tf": "exp(-s^2)/s"}, "may use s only"),
        ({"tf": "exp(-z)/z"}, "may use z only"),
        ({"tf": "1/(s + z)"}, "has z in it"),
        ({"tf": "1/s", "time": "discrete"}, "has s in it"),
        ({"tf": "1/(s - s)"}, "is not finite"),
        ({"tf": "1/((k - 3)*s + 1)"}, "loses a pole, at k = 3"),
        ({"tf": "0*s"}, "is zero"),
        ({"tf": "1/(((s + k + c + L)^64)^64)^64"}, "too large"),
        ({"tf": "1/(" + "s + " * 600 + "1)"}, "2000 characters"),
        ({"tf": "-" * 200 + "1/s"}, "100 levels"),
        ({"tf": "1/s^65"}, "exponents are limited"),
        ({"tf": "1/s", "A": 1}, r"plant\.A: cannot be given beside tf"),
        ({"A": "s", "B": 1, "C": 1}, "unknown name 's'"),
        ({"num": [1]}, r"plant\.den: is missing"),
        ({"vertices": [{"A": -1}, {"A": np.eye(2)}], "B": 1, "C": 1}, r"plant\.B: is 1 × 1"),
        ({"vertices": [{"A": -1, "B": 1}, {"A": -2}], "C": 1}, r"vertices\[1\]\.B: is missing"),
        ({"vertices": [{"A": -(1.1**i)} for i in range(12)], "B": 1, "C": 1}, "vertices: need 11"),
        ({"tf": "1/s", "outputs": ["a", "b"]}, "outputs: has length 2"),
    ],
    ids=lambda x: x[:20] if isinstance(x, str) else "",
)
def test_refusals(table, words):
    with pytest.raises(InputError, match=words):
        plant(**table)


def test_garbage_gives_a_plant_or_an_input_error():
    rng, accepted = random.Random(0), 0
    atoms = ["s", "s", "s", "z", "k", "L", "0", "1", "2.5", "1e200", "1e-200", "exp(-s)", "exp(-L*s)"]
    forms = ["{}+{}", "{}-{}", "{}*{}", "({})/({})", "1/({}+{})", "({})^2", "({})^-3", "({})^0.5", "exp({})", "log({})"]

    def text(depth):
        return rng.choice(forms).format(text(depth - 1), text(depth - 1)) if depth else rng.choice(atoms)

    for _ in range(1500):
        entry = text(rng.randint(1, 4))
        cut = rng.randrange(len(entry) * 8)
        with contextlib.suppress(InputError):
            described = plant(tf=entry[:cut] + entry[cut + 1 :])
            assert all(np.isfinite(M).all() for M in described.model.at(described.box(PARAMETERS).nominal_values))
            accepted += 1
    assert accepted > 100


@pytest.mark.parametrize(
    ("points", "parameters"),
    [([(0, 0), (1, 0.3), (0.2, 1)], 2), ([(0, 0), (2, 1), (1, 3), (3, 4)], 2), ([(0, 0), (1, 0), (0, 1), (2, 2)], 3)],
)
def test_the_box_covers_exactly_the_hull(points, parameters):
    described = plant(vertices=[{"A": a, "B": b} for a, b in points], C=1)
    box = described.box({})

    def place(point):
        matrices = described.model.at(box.values(point))
        return np.array([matrices.A.item(), matrices.B.item()])

    assert len(box.ranges) == parameters and np.allclose(place(box.nominal), np.mean(points, axis=0))
    for point in box.survey(20):
        assert scipy.optimize.nnls(np.vstack([np.transpose(points), [1] * len(points)]), [*place(point), 1])[1] < 1e-9
    for target in np.random.default_rng(0).dirichlet([0.5] * len(points), 10) @ points:
        assert scipy.optimize.least_squares(lambda p, to=target: place(p) - to, box.nominal, bounds=(0, 1)).cost < 1e-10


def test_four_forms_give_one_bound():
    corners = itertools.product((1.5, 3), (0.8, 1.2))
    forms = [
        {"A": [[0, 1], ["-k", -3]], "B": [0, "b"], "C": [1, 0]},
        {"num": ["b"], "den": [1, 3, "k"]},
        {"tf": "b/(s^2 + 3*s + k)"},
        {"vertices": [{"A": [[0, 1], [-k, -3]], "B": [0, b]} for k, b in corners], "C": [1, 0]},
    ]
    problem = {"method": "pi-nu", "sample_time": 0.001, "signals": {"reference": 1}, "gains": {"Kp": 4, "Ki": 5}}
    problem["parameters"] = {"k": {"range": [1.5, 3]}, "b": "1 ± 0.2"}
    files = [robustctl.analyze(problem | {"plant": form}) for form in forms]
    bounds = [robustctl.verify(file)["error_bound"][0] for file in files]
    assert max(bounds) <= 1.01 * min(bounds)
    assert len({file.controller().step(r=1.0, y=0.0) for file in files}) == 1


def test_a_transfer_function_is_controlled_from_its_outputs():
    system = control.tf([[[2], [0.5]], [[1], [3]]], [[[1, 1], [1, 2]], [[1, 3], [1, 1, 0]]])
    settings = {"signals.reference": [1, 1], "design.gain_max": 200}
    file = robustctl.design(robustctl.from_control(system, "pi-nu", sample_time=0.002, settings=settings))
    controller, x, errors = file.controller(), np.zeros(5), []
    assert controller.inputs == {"r": 2, "y": 2}
    A = np.diag([-1.0, -2, -3, -1, 0]) + np.eye(5, k=-1) * [0, 0, 0, 1, 0]
    sampled = control.ss(A, [[1, 0], [0, 1], [1, 0], [0, 1], [0, 0]], [[2, 0.5, 0, 0, 0], [0, 0, 1, 0, 3]], 0).sample(
        0.002
    )
    for t in np.arange(3000) * 0.002:
        errors.append([t, -t] - sampled.C @ x)
        x = sampled.A @ x + sampled.B @ controller.step(r=[t, -t], y=sampled.C @ x)
    assert (np.max(np.abs(errors), axis=0) <= value(file, "error_bound")).all()


@pytest.mark.parametrize(
    ("method", "key", "given"),
    [("tv-impc", "plant.N", 1), ("drc-ed", "current_loop.N", 1), ("drc-ed", "current_loop.outputs", "i (A)")],
)
def test_a_key_that_a_method_cannot_honour_is_refused_by_name(method, key, given):
    table = {"A": [[0, 1], [-4, -2]], "B": [0, 1], "C": [4, 1]}
    changes = {key.split(".")[0]: table, key: [0, given] if key.endswith("N") else given}
    with pytest.raises(InputError, match=f"{key}: .* cannot take"):
        robustctl.design(example(method), overrides=changes)


def test_the_other_methods_take_a_transfer_function():
    assert robustctl.design(example("tv-impc") | {"plant": {"tf": "w^2/(s^2 + 2*zeta*w*s + w^2)"}})
    problem = example("drc-ed") | {"gains": {"k": 100, "psi1": 220, "psi0": 55000, "eta": 12}}
    typed = {"current_loop": {"tf": "w*(0.4*s + w)/(s^2 + 1.4*w*s + w^2)"}}
    bounds = [value(robustctl.analyze(problem | change), "error_bound") for change in ({}, typed)]
    assert bounds[0] == pytest.approx(bounds[1], rel=0.05)


def test_labels_reach_the_c_header(tmp_path):
    labels = {
        "plant.inputs": "voltage (V)",
        "plant.outputs": "angle */ [rad]",
        "plant.states": ["angle", "speed (rad/s)"],
    }
    robustctl.export(robustctl.design(example("pi-nu"), overrides=labels), tmp_path / "m.c", to="c")
    header = (tmp_path / "m.h").read_text("utf-8")
    assert all(line in header for line in ("u[0]: voltage (V)", "y[0]: angle * / (rad)", "x[1]: speed (rad/s)"))


@pytest.mark.parametrize("table", [{"A": 0.9048, "B": 0.095, "C": 1}, {"num": [0.1], "den": [1, -1.7, 0.72]}])
def test_a_discrete_model_by_mistake(table):
    problem = {"method": "pi-nu", "sample_time": 0.01, "plant": table, "signals": {"reference": 1}}
    problem["design"] = {"gain_max": 500}
    assert "Set plant.time" in robustctl.design(problem).warnings[0]
    assert "plant.time" not in str(robustctl.design(problem, overrides={"plant.time": "continuous"}).warnings)

"""`fit` on planted plants, whose data are computed without robustctl."""

import json
import tomllib

import control
import numpy as np
import pytest

import robustctl
from robustctl import CheckError, InputError, SpecificationError
from tests import planted
from tests.planted import problem
from tests.support import cli

LAG = "K*exp(-L*s)/(T*s + 1)"
WIDE = {"K": (0.05, 20), "T": (1, 500), "L": (0, 50)}
TRUTH = {"K": 2.0, "T": 30.0, "L": 6.4}
HEATER = """# The heater
method = "pid"
sample_time = 1.0

[parameters]
K = { range = [0.05, 20] }    # kelvin for each percent
L = { nominal = 5, range = [0, 50] }

[parameters.T]  # seconds
range = [1, 500]

[plant]
tf = "K*exp(-L*s)/(T*s + 1)"  # a lag
"""


def log(folder, num=(2.0,), den=(30.0, 1.0), late=6.4, *, noise=0.01, levels=8, count=600, start=0.0, name="log"):
    random, t = np.random.default_rng(1), np.arange(float(count))
    u = planted.steps(random, count, levels)
    y = planted.response(num, den, late, t, u, start)
    return planted.write(
        folder / f"{name}.csv", "time (s),u,y", t, u, y + noise * y.std() * planted.noise(random, count)
    )


def holds(result, truth, within):
    for name, value in truth.items():
        low, high = result.parameters[name]["range"]
        assert low <= value <= high, name
        assert high - low <= 2 * within * abs(value), name


@pytest.mark.parametrize("seed", range(12))
def test_the_ranges_hold_the_truth_under_white_and_coloured_noise(seed, tmp_path):
    wide, data, truth = planted.random_case(seed, tmp_path)
    holds(robustctl.fit(wide, data), truth, 1.0)


@pytest.mark.parametrize(
    ("tf", "num", "den", "ranges", "truth"),
    [
        ("K/(s*(T*s + 1))", [0.1], [12, 1, 0], {"K": (0.01, 5), "T": (1, 200)}, {"K": 0.1, "T": 12}),
        ("K/(T*s + 1)^3", [-3], [512, 192, 24, 1], {"K": (-10, 10), "T": (1, 200)}, {"K": -3, "T": 8}),
        ("K*(a*s + 1)/(20*s + 1)", [-10, 2], [20, 1], {"K": (0.1, 9), "a": (-30, 30)}, {"K": 2, "a": -5}),
        ("K/(s^2/w^2 + 2*z*s/w + 1)", [1], [1 / 0.49, 0.04 / 0.7, 1], {"K": (0.1, 9), "w": (0.02, 2), "z": (0.002, 1)},
         {"w": 0.7, "z": 0.02}),
        ("K/(s - p)", [0.5], [1, -0.004], {"K": (0.1, 9), "p": (-0.05, 0.05)}, {"K": 0.5, "p": 0.004}),
        ("K/s^2", [0.3], [1, 0, 0], {"K": (0.01, 9)}, {"K": 0.3}),
    ],
)  # fmt: skip
def test_plants_of_every_kind_are_found(tf, num, den, ranges, truth, tmp_path):
    holds(robustctl.fit(problem(tf, **ranges), log(tmp_path, num, den, 0.0, noise=0.002)), truth, 0.1)


def test_an_initial_state_is_found_and_not_assumed(tmp_path):
    result = robustctl.fit(problem(LAG, **WIDE), log(tmp_path, start=3.0))
    holds(result, TRUTH, 0.1)
    assert not result.warnings


def test_a_single_step_from_rest_is_enough_and_the_assumption_is_stated(tmp_path):
    result = robustctl.fit(problem(LAG, **WIDE), log(tmp_path, levels=1, count=150))
    holds(result, TRUTH, 0.05)
    assert "at rest" in result.warnings[0]


def test_data_without_noise_give_the_truth(tmp_path):
    holds(robustctl.fit(problem(LAG, **WIDE), log(tmp_path, noise=0.0)), TRUTH, 1e-3)


def test_a_dead_time_is_found_under_an_input_that_changes_at_every_row(tmp_path):
    data = log(tmp_path, den=[400, 1], late=50.3, levels=3000, count=3000)
    holds(robustctl.fit(problem(LAG, **WIDE | {"T": (10, 5000), "L": (0, 600)}), data), {"L": 50.3}, 0.01)


def test_a_discrete_plant(tmp_path):
    random = np.random.default_rng(0)
    t, u = np.arange(400) * 0.1, planted.steps(random, 400, 20)
    y = control.forced_response(control.tf([0.3], [1, -0.8], 0.1), t, u).outputs + 0.01 * random.normal(size=400)
    wide = problem("b/(z - a)", 0.1, a=(0, 0.99), b=(0.01, 2))
    holds(robustctl.fit(wide, planted.write(tmp_path / "d.csv", "t,u,y", t, u, y)), {"a": 0.8, "b": 0.3}, 0.02)
    with pytest.raises(InputError, match=r"one row every 0.1 s"):
        robustctl.fit(wide, planted.write(tmp_path / "d.csv", "t,u,y", 2 * t, u, y))


def test_two_inputs_and_outputs_are_found_by_their_labels(tmp_path):
    random, t = np.random.default_rng(3), np.arange(700.0)
    u1, u2 = planted.steps(random, 700, 7), planted.steps(random, 700, 11)
    y1 = planted.response([2], [30, 1], 3.5, t, u1) + planted.response([0.5], [1600, 80, 1], 0, t, u2)
    y2 = planted.response([0.5], [1600, 80, 1], 0, t, u1) + planted.response([-100], [30, 1], 0, t, u2)
    noisy = [y + 0.01 * y.std() * random.normal(size=700) for y in (y2, y1)]
    data = planted.write(tmp_path / "two.csv", "time (s),level,heat,fan,steam", t, *noisy, u2, u1)
    cross = "c/(R*s + 1)^2"
    plant = {"tf": [[LAG, cross], [cross, "g/(T*s + 1)"]], "inputs": ["steam", "fan"], "outputs": ["heat", "level"]}
    result = robustctl.fit(problem(plant, **WIDE, c=(0.01, 5), R=(1, 500), g=(-500, -1)), data)
    holds(result, {"K": 2, "T": 30, "L": 3.5, "c": 0.5, "R": 40, "g": -100}, 0.1)


def test_the_ranges_cover_every_unit(tmp_path):
    result = robustctl.fit(problem(LAG, **WIDE), [log(tmp_path, name="a"), log(tmp_path, [2.6], [24, 1], name="b")])
    holds(result, TRUTH, 0.2)
    holds(result, {"K": 2.6, "T": 24}, 0.2)


SPEEDS = np.geomspace(3, 3000, 150)
MODE, MODAL = "K/(s^2/w^2 + 2*z*s/w + 1)*exp(-L*s)", {"K": (0.1, 50), "w": (5, 2000), "z": (0.002, 1), "L": (0, 0.01)}


def modal(gain=4.0, other=0.0, noise=0.01):
    s, (real, imaginary) = 1j * SPEEDS, np.random.default_rng(0).normal(size=(2, len(SPEEDS)))
    G = gain / (s**2 / 1e4 + 0.06 * s / 100 + 1) * np.exp(-0.002 * s)
    return G * (1 + other * s**2 / (s**2 + 150 * s + 1500**2)) * (1 + noise * (real + 1j * imaginary))


@pytest.mark.parametrize(
    ("heading", "columns"),
    [
        ("f (Hz),re,im,std", lambda G: (SPEEDS / 2 / np.pi, G.real, G.imag, 0.014 * abs(G))),
        ("omega (rad/s),magnitude,phase (rad)", lambda G: (SPEEDS, abs(G), np.angle(G))),
        (
            "Frequency [Hz],Gain [dB],Phase",
            lambda G: (SPEEDS / 2 / np.pi, 20 * np.log10(abs(G)), np.angle(G, deg=True)),
        ),
        (None, None),
    ],
)
def test_frequency_responses_in_every_form(heading, columns, tmp_path):
    data = planted.write(tmp_path / "f.csv", heading, *columns(modal())) if heading else control.frd(modal(), SPEEDS)
    holds(robustctl.fit(problem(MODE, 1e-3, **MODAL), data), {"K": 4, "w": 100, "z": 0.03, "L": 0.002}, 0.1)


def test_a_frequency_without_a_unit_is_refused_and_the_advice_works(tmp_path):
    data = planted.write(tmp_path / "f.csv", "frequency,re,im", SPEEDS, modal().real, modal().imag)
    with pytest.raises(InputError, match=r"Hz or in rad/s.*--headings"):
        robustctl.fit(problem(MODE, 1e-3, **MODAL), data)
    holds(robustctl.fit(problem(MODE, 1e-3, **MODAL), data, headings=["w (rad/s)", "re", "im"]), {"w": 100}, 0.01)


def test_the_weight_covers_a_mode_that_the_model_lacks_and_a_check_honours_it(tmp_path):
    data, fitted = control.frd(modal(other=0.1), SPEEDS), tmp_path / "fitted.toml"
    result = robustctl.fit(problem(MODE, 1e-3, **MODAL), data, fitted)
    found, s = result.measurements[0].estimates, 1j * SPEEDS
    weight = abs(eval(result.unmodelled.replace("^", "**"), {"s": s}))
    model = found["K"] / (s**2 / found["w"] ** 2 + 2 * found["z"] * s / found["w"] + 1) * np.exp(-found["L"] * s)
    assert (abs(modal(other=0.1) / model - 1) <= weight).all()
    assert weight[0] < 0.1
    assert tomllib.loads(fitted.read_text("utf-8"))["plant"]["unmodelled"] == result.unmodelled
    robustctl.fit(fitted, data, check=True)
    for changed in (modal(other=0.4), modal(gain=5.0)):
        with pytest.raises(CheckError, match="% off at"):
            robustctl.fit(fitted, control.frd(changed, SPEEDS), check=True)


@pytest.mark.parametrize(
    ("wide", "data", "said"),
    [
        (problem("a*b/(30*s + 1)", a=(0.1, 9), b=(0.1, 9)), {"late": 0}, "cannot tell a and b apart"),
        (problem("k/(m*s + c)", k=(0.1, 9), m=(1, 99), c=(0.1, 9)), {"late": 0}, "cannot tell c, k and m apart"),
        (problem(LAG, **WIDE | {"T": (1, 27)}), {}, "T sits on a limit"),
        (problem(LAG, **WIDE), {"den": [400, 4, 1]}, "does not fit"),
        (problem(LAG, **WIDE), {"num": [-2]}, "does not fit"),
        (problem(LAG, **WIDE), {"den": [3e4, 1], "levels": 1, "noise": 0.05}, "cannot tell|too poor|limit"),
        (problem(LAG, **WIDE), {"noise": 30}, "does not fit|too poor"),
    ],
)
def test_no_ranges_are_written_in_doubt(wide, data, said, tmp_path):
    with pytest.raises(SpecificationError, match=said):
        robustctl.fit(wide, log(tmp_path, **data), tmp_path / "fitted.toml")
    assert not (tmp_path / "fitted.toml").exists()


def test_a_rough_fit_draws_a_warning(tmp_path):
    result = robustctl.fit(problem(LAG, **WIDE), log(tmp_path, den=[150, 14, 1]))
    assert any("does not fit" in warning for warning in result.warnings)


def test_an_input_that_never_moves_is_too_poor(tmp_path):
    t = np.arange(200.0)
    with pytest.raises(SpecificationError, match=r"too poor.*never changes"):
        robustctl.fit(
            problem(LAG, **WIDE), planted.write(tmp_path / "a.csv", "t,u,y", t, 1 + 0 * t, 1 - np.exp(-t / 30))
        )


def test_a_parameter_that_the_data_hardly_show_keeps_its_range(tmp_path):
    result = robustctl.fit(problem(LAG + " + f/(1e5*s + 1)", **WIDE, f=(0, 0.1)), log(tmp_path))
    assert result.parameters["f"]["range"] == [0, 0.1]
    assert any("too poor to show f" in warning for warning in result.warnings)
    holds(result, TRUTH, 0.1)


def test_no_dead_time_is_an_answer(tmp_path):
    low, high = robustctl.fit(problem(LAG, **WIDE), log(tmp_path, late=0.0)).parameters["L"]["range"]
    assert low == 0 < high < 0.3


def test_lags_that_can_trade_places_are_ordered(tmp_path):
    result = robustctl.fit(
        problem("2/((a*s + 1)*(b*s + 1))", a=(1, 99), b=(1, 99)), log(tmp_path, den=[240, 46, 1], late=0)
    )
    holds(result, {"a": 40, "b": 6}, 0.1)
    assert any("trade places" in warning for warning in result.warnings)


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_the_file_keeps_its_comments_and_designs_unchanged(newline, tmp_path):
    wide, fitted = tmp_path / "wide.toml", tmp_path / "fitted.toml"
    wide.write_text(HEATER, newline=newline)
    ran = cli("fit", wide, log(tmp_path), "-o", fitted, "--plot", tmp_path / "fit.svg")
    assert "estimated and not proved" in ran.stdout
    assert "residual" in (tmp_path / "fit.svg").read_text("utf-8")
    lines = fitted.read_bytes().decode().split(newline)
    assert [line for line in lines if "range" not in line and "nominal" not in line] == [
        line for line in HEATER.split("\n") if "range" not in line
    ]
    assert lines[5].endswith("}    # kelvin for each percent")
    assert robustctl.design(fitted).gains["Ki"]
    assert (
        json.loads(cli("fit", wide, log(tmp_path), "-o", fitted, "--json").stdout)["parameters"].keys() == TRUTH.keys()
    )


def test_no_input_or_other_problem_is_overwritten(tmp_path):
    wide, other, data = tmp_path / "wide.toml", tmp_path / "other.toml", log(tmp_path)
    wide.write_text(HEATER)
    other.write_text(robustctl.init("pid"))
    for output in (wide, data, other):
        before = output.read_bytes()
        with pytest.raises(InputError):
            robustctl.fit(wide, data, output)
        assert output.read_bytes() == before
    robustctl.fit(wide, data, other, force=True)
    assert other.read_text("utf-8").startswith("# The heater")


def test_a_check_passes_a_machine_in_the_box_and_fails_one_that_has_drifted(tmp_path):
    box = tmp_path / "box.toml"
    box.write_text(HEATER.replace("0.05, 20", "1.8, 2.2").replace("1, 500", "25, 35"))
    for gain, code in ((1.8, 0), (2.1, 0), (2.26, 1), (9, 1), (-2, 1)):
        assert cli("fit", box, log(tmp_path, [gain]), "--check").returncode == code
    with pytest.raises(CheckError, match="no plant in the ranges explains it"):
        robustctl.fit(box, log(tmp_path, den=[400, 4, 1]), check=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["box.toml", "log.csv"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("t,y\n" + "".join(f"{k},{k % 7}\n" for k in range(99)), "needs 2 columns"),
        ("t,a,b,c\n" + "".join(f"{k},{k % 7},{k % 5},{k % 3}\n" for k in range(99)), "--columns"),
        ("t,u,y\n0,0,0\n1,1,0\n2,1,1\n", "measure more"),
    ],
)
def test_a_table_that_cannot_serve_is_refused_by_name(text, said, tmp_path):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=f"bad.csv.*{said}"):
        robustctl.fit(problem(LAG, **WIDE), tmp_path / "bad.csv")


def test_a_lag_that_the_model_lacks_does_not_blur_the_low_frequencies():
    data = control.frd(modal() / (1 + 1j * SPEEDS / 3000), SPEEDS)
    holds(robustctl.fit(problem(MODE, 1e-3, **MODAL), data), {"K": 4, "w": 100}, 0.08)

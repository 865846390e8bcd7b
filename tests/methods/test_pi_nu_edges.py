"""PIν at the edges of scale and domain, where a proof is most easily wrong."""

import numpy as np
import pytest
import scipy.signal

import robustctl
from robustctl import CheckError, Figure, SpecificationError
from tests.support import dense_search, pi_nu, value

PI = {"Kp": 5, "Ki": 10, "Ks": 0}


def lag(reference):
    return pi_nu([[-1]], [["b"]], [[1]], {"b": "1 ± 20 %"}, gains=PI) | {"signals": {"reference": reference}}


def two_axes(B, reference, Ki):
    gains = {"Kp": 2 * np.eye(2), "Ki": [np.diag(Ki)], "Ks": np.zeros((2, 2))}
    problem = pi_nu(-np.eye(2), B, np.eye(2), {"b": {"range": [0.3, 2]}}, gains=gains)
    return problem | {"signals": {"reference": reference}}


@pytest.mark.parametrize("size", [1e-9, 1e-165, 1e-280, 1e100])
def test_every_bound_scales_with_the_signal(size):
    unit, scaled = robustctl.analyze(lag(1)), robustctl.analyze(lag(size))
    for name in ("error_bound", "effort_bound", "majorant_error_bound"):
        assert np.array(value(scaled, name)) / size == pytest.approx(value(unit, name), rel=0.02)


@pytest.mark.parametrize("factor", [4e153, 1e-160, 1e200])
def test_scaled_bases_do_not_prove_zero(factor):
    file = robustctl.analyze(lag(1e-9))
    majorant = file.certificate["majorant"]
    majorant["bases"] = (np.array(majorant["bases"]) * factor).tolist()
    file.figures["majorant_error_bound"] = Figure(0.0, "proved")
    with pytest.raises(CheckError, match="majorant"):
        robustctl.verify(file)


def test_an_axis_that_no_signal_reaches():
    file = robustctl.analyze(two_axes([["b", 0], [0, 1]], [1, 0], [10, 10]))
    (busy, idle), searched = value(file, "error_bound"), dense_search(file, 20)
    assert searched[0] <= busy <= 1.01 * searched[0] and idle < 1e-12


def test_each_output_is_judged_on_its_own_scale():
    file = robustctl.analyze(two_axes([[1, 0], [0, "b"]], [10, 1e-8], [1, 50]))
    ratios = np.array(value(file, "error_bound")) / value(file, "error_attained")
    assert ratios.max() == pytest.approx(1 + value(file, "error_gap")) and ratios.max() <= 1.01


@pytest.mark.parametrize("entry", ["1 + sqrt(a)", "1 + a^0.5", "1 + a^1.5", "1 + asin(a)/2", "1 + sqrt(1 - a^2)"])
def test_an_entry_defined_up_to_the_edge_of_the_box(entry):
    file = robustctl.analyze(pi_nu([[-1]], [[entry]], [[1]], {"a": {"range": [0, 1]}}, gains=PI))
    searched = dense_search(file, 20)[0]
    assert searched <= value(file, "error_bound")[0] <= 1.011 * searched


def test_an_entry_undefined_inside_the_box():
    problem = pi_nu([[-1]], [["1 + sqrt((a - 0.37)^2 - 0.01)"]], [[1]], {"a": {"range": [0, 1]}}, gains=PI)
    with pytest.raises(SpecificationError, match="undefined"):
        robustctl.analyze(problem)


@pytest.mark.parametrize("angle", [10.0, -0.3])
def test_an_observer_starts_without_a_bump(angle):
    A, B = np.array([[0, 1], [0, -4.0]]), np.array([[0], [90.0]])
    problem = pi_nu(A, B, [[1, 0]], poles="bessel", scale=30, kp_max=30) | {"observer": {"scale": 120}}
    controller, x = robustctl.design(problem).controller(), np.array([angle, 0.0])
    Ad, Bd, *_ = scipy.signal.cont2discrete((A, B, np.eye(2), 0), controller.sample_time)
    for _ in range(500):
        u = controller.step(r=angle, y=x[0])
        x = Ad @ x + Bd @ u
        assert abs(u[0]) < 1e-8 and abs(x[0] - angle) < 1e-9

import control
import numpy as np
import pytest
import scipy.signal

from robustctl import SpecificationError
from robustctl.plants.exact import transfer_function
from robustctl.plants.filters import bessel, butterworth
from robustctl.proof.linear import System
from robustctl.search.margins import Loop
from robustctl.search.placement import place
from robustctl.search.structure import uncontrollable_modes


def test_a_repeated_pole():
    assert place(np.eye(2, k=1), np.array([[0.0], [1]]), [-1, -1]).tolist() == [[1, 2]]


@pytest.mark.parametrize("poles", [[-1] * 4, [-1 + 1j, -1 - 1j] * 2, [-1, -1.0001, -2, -3], [-1, -2, -3, -4]])
@pytest.mark.parametrize("seed", range(3))
def test_several_inputs(poles, seed):
    rng = np.random.default_rng(seed)
    A, B = np.triu(rng.normal(size=(4, 4)), 1) - np.diag([1.0, 0, 0, -2]), rng.normal(size=(4, 2))
    assert np.poly(A - B @ place(A, B, np.array(poles, dtype=complex))) == pytest.approx(np.poly(poles), rel=1e-7)


def test_an_uncontrollable_mode_is_named():
    with pytest.raises(SpecificationError, match=r"mode at -0\.5 "):
        place(np.array([[4, 3], [-4.5, -3.5]]), np.array([[1.0], [-1]]), [-1, -2])


def test_uncontrollability_survives_rounding_and_repetition():
    T = np.random.default_rng(0).normal(size=(3, 3))
    assert uncontrollable_modes(T @ np.diag([-1.0, 2, -3]) @ np.linalg.inv(T), T @ [[1.0], [0], [1]]) == pytest.approx(
        [2]
    )
    assert uncontrollable_modes(np.eye(4, k=1) - np.eye(4), np.eye(4, 1)) == pytest.approx([-1])


@pytest.mark.parametrize("seed", range(5))
def test_stiff_and_badly_scaled_plants_are_controllable(seed):
    scales = 10 ** np.random.default_rng(seed).uniform(-9, 9, 6)
    A = np.eye(6, k=-1) - np.diag(np.logspace(5, -2, 6))
    assert not uncontrollable_modes(A * scales / scales[:, None], np.eye(6, 1) / scales[:, None])


@pytest.mark.parametrize("order", [1, 2, 5, 8])
def test_pole_patterns_match_scipy(order):
    assert np.poly(butterworth(order)) == pytest.approx(np.poly(scipy.signal.buttap(order)[1]))
    assert np.poly(bessel(order)) == pytest.approx(np.poly(scipy.signal.besselap(order)[1]))


def test_transfer_function():
    b, a = transfer_function(
        np.array([[0, 1], [-0.9613, 1.9404]]), np.array([[0.0], [1]]), np.array([[0.0098, 0.0099]])
    )
    assert (b.tolist(), a.tolist()) == ([0.0099, 0.0098], [-1.9404, 0.9613])


def test_margins_match_python_control():
    plant, controller = (
        control.ss(control.tf([0.1], [1, -1.2, 0.35], 1)),
        control.ss(control.tf([1.5, -1.2], [1, -1], 1)),
    )
    loop = Loop(
        System(plant.A, plant.B, plant.C, plant.D, True),
        System(controller.A, controller.B, -controller.C, -controller.D, True),
    )
    gain, phase, nearest, _, crossover, _ = control.stability_margins(plant * controller, method="poly")
    assert loop.margins()[1:] == pytest.approx((gain, np.radians(phase) / crossover), rel=1e-3)
    assert loop.peak_sensitivity() == pytest.approx(1 / nearest, rel=1e-3)

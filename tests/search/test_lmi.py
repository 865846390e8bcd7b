import cvxpy
import numpy as np
import pytest
import scs

from robustctl import SolverError
from robustctl.job import Job
from robustctl.proof.affine import Affine
from robustctl.proof.inequalities import Above, inequalities_hold
from robustctl.proof.lyapunov import decays
from robustctl.search.lmi import SOLVERS, Variable, solve_inequalities, symmetric
from robustctl.search.lyapunov import find_certificate

P = {"P": Variable((2, 2), symmetric=True)}
each_solver = pytest.mark.parametrize("solver", SOLVERS)


def lyapunov(A, level):
    A = np.array(A, dtype=float)
    return lambda P: [Above(P, level), Above(-(A.T @ P + P @ A), level)]


@each_solver
@pytest.mark.parametrize("level", [0.0, 1e-9, 1.0])
def test_a_stable_matrix_has_a_certificate(solver, level):
    found = solve_inequalities(P, lyapunov([[-0.1, 1], [0, -1]], level), Job(), solver=solver)
    assert found.solver == solver and np.linalg.eigvalsh(found.values["P"])[0] > level


@each_solver
@pytest.mark.parametrize(
    ("A", "level"), [([[0.1, 1], [0, -1]], 1e-9), ([[0, -1], [-1, 0]], 1.0), ([[0, 1], [-1, 0]], 0.0)]
)
def test_an_unstable_matrix_has_none(solver, A, level):
    assert solve_inequalities(P, lyapunov(A, level), Job(), solver=solver) is None
    assert (
        solve_inequalities(P, lyapunov(A, level), Job(), solver=solver, minimise=lambda P: P[..., 0, 0], margin=1e-9)
        is None
    )


@each_solver
def test_the_bounded_real_lemma_gives_the_known_gain(solver):
    def inequalities(P, gamma):  # 1/(z − 0.5) peaks at 2
        return [Above(symmetric([[P], [0, gamma], [0.5 * P, P, P], [np.eye(1), 0, 0, gamma]]))]

    found = solve_inequalities(
        {"P": Variable((1, 1)), "gamma": Variable((1, 1))},
        inequalities,
        Job(),
        solver=solver,
        minimise=lambda P, gamma: gamma,
    )
    assert 2 < found.values["gamma"].item() < 2.01


def test_blocks_come_from_one_triangle():
    M = symmetric([[2.0], [np.array([[1.0, 5]]), 3.0]])
    assert M.tolist() == [[2, 0, 1], [0, 2, 5], [1, 5, 3]]
    with pytest.raises(ValueError, match="other than 0"):
        symmetric([[np.eye(2)], [1.0, np.eye(2)]])
    with pytest.raises(ValueError, match="lower triangle"):
        symmetric([[np.eye(2), np.eye(2)], [np.eye(2), np.eye(2)]])
    with pytest.raises(ValueError, match="transpose"):
        solve_inequalities(P, lambda P: [Above(np.eye(2, k=1) @ P + P @ np.eye(2, k=1))], Job())


def test_a_wrong_answer_is_rejected():
    assert not inequalities_hold(lyapunov([[-0.1, 1], [0, -1]], 0.0), {"P": np.eye(2)})


def test_a_panic_falls_back_on_the_other_solver(monkeypatch):
    honest, broken = cvxpy.Problem.get_problem_data, {"CLARABEL"}

    def panicking(problem, solver, **options):
        if solver in broken:
            raise BaseException("panicked")
        return honest(problem, solver, **options)

    monkeypatch.setattr(cvxpy.Problem, "get_problem_data", panicking)
    assert solve_inequalities(P, lyapunov(-np.eye(2), 0.0), Job()).solver == "scs"
    broken.add("SCS")
    with pytest.raises(SolverError, match="both solvers failed"):
        solve_inequalities(P, lyapunov(-np.eye(2), 0.0), Job())


def test_an_interrupt_that_scs_catches_is_passed_on(monkeypatch):
    monkeypatch.setattr(scs, "solve", lambda *_, **__: {"info": {"status_val": scs.SIGINT, "status": "interrupted"}})
    with pytest.raises(KeyboardInterrupt):
        solve_inequalities(P, lyapunov(-np.eye(2), 0.0), Job(), solver="scs")


def test_the_time_limit():
    with pytest.raises(SolverError, match="time ran out"):
        solve_inequalities(P, lyapunov(-np.eye(2), 0.0), Job(0.0))


@each_solver
def test_switching_needs_more_than_stable_vertices(solver):
    nilpotent = np.array([[[0, 1.1], [0, 0]], [[0, 0], [1.1, 0]]])  # their product grows
    assert find_certificate(Affine.of(nilpotent), 0.999, Job(), solver, thorough=True) is None
    for unit in (1.0, 1e6):
        scaled = Affine.of(0.8 * nilpotent * [[1, unit], [1 / unit, 1]])
        T, P = find_certificate(scaled, 0.9, Job(), solver, thorough=True)
        assert decays(scaled, T, P, 0.9) and not decays(scaled, T, P, 0.87)


def test_one_matrix_per_vertex_proves_what_a_common_one_cannot():
    # A pair whose joint spectral radius is 1, though a common quadratic function only shows √2.
    A = Affine.of(0.85 * np.array([[[1.0, 0], [1, 0]], [[0, 1], [0, -1]]]))
    assert find_certificate(A, 0.99, Job(), "clarabel", thorough=False) is None
    assert len(find_certificate(A, 0.99, Job(), "clarabel", thorough=True)[1]) == 2

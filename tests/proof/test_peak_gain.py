import numpy as np
import pytest

from robustctl import CheckError
from robustctl.errors import SpecificationError
from robustctl.job import Job
from robustctl.proof import responses
from robustctl.proof.affine import Affine
from robustctl.proof.allowance import Allowance
from robustctl.proof.blocks import matrix
from robustctl.proof.box import Box
from robustctl.proof.family import Family, autonomous, within_radius
from robustctl.proof.linear import System
from robustctl.proof.panels import DEGREE, discrete_basis, discrete_panel, rounded
from robustctl.proof.peak_gain import peak_gains
from robustctl.search.branch import Unstable, partition
from tests.support import l1_norms


def single(A, B, C, D=0.0, discrete=False):
    return peak_gains(System(*map(np.atleast_2d, (A, B, C, D)), discrete).batched(1), 0, halvings=4)


@pytest.mark.parametrize(
    ("A", "B", "C", "true"),
    [
        ([[-2]], [[3]], [[1]], 1.5),
        ([[-1, 1, 0], [0, -1, 1], [0, 0, -1]], [[0], [0], [1]], [[1, 0, 0]], 1.0),  # a triple pole
        ([[-1, 1], [0, -1]], [[1], [-1]], [[1, 0]], 2 / np.e),  # (1 − t) exp(−t)
        ([[-0.01, 1], [-1, -0.01]], [[0], [1]], [[1, 0]], 1 / np.tanh(0.005 * np.pi) / 1.0001),  # barely damped
        ([[-1e5, 0], [1e5, -1]], [[1], [0]], [[0, 1]], 1.0),  # five decades
        ([[-1, 1e9], [0, -2]], [[0], [1e-9]], [[1, 0]], 0.5),  # badly scaled
    ],
)
def test_closed_forms(A, B, C, true):
    gains = single(A, B, C)
    assert gains.attained.item() <= true <= gains.upper.item() <= gains.attained.item() * 1.002


def test_a_sampled_system_with_feedthrough():
    gains = single(-0.9, 1.0, 2.0, -3.0, discrete=True)
    assert gains.attained.item() <= 23 <= gains.upper.item() < 23.001


@pytest.mark.parametrize(
    ("A", "discrete"), [([[0.0]], False), ([[0, 1], [-1, 0]], False), ([[1.0]], True), ([[np.nan]], False)]
)
def test_what_is_not_stable_gets_no_bound(A, discrete):
    assert not single(A, np.ones((len(A), 1)), np.ones((1, len(A))), discrete=discrete).stable.any()


@pytest.mark.parametrize(
    "spoil", [lambda x: 0.9 * x, lambda x: x * (np.arange(x.shape[-2]) < 2)[:, None], np.zeros_like]
)
def test_a_wrong_trial_response_cannot_lower_the_bound(monkeypatch, spoil):
    honest = responses.fitted
    monkeypatch.setattr(responses, "fitted", lambda *arguments: spoil(honest(*arguments)))
    assert single([[-1, 1], [0, -1]], [[1], [-1]], [[1, 0]]).upper.item() >= 2 / np.e


@pytest.mark.parametrize("seed", range(8))
def test_a_cell_bounds_every_point_in_it(seed):
    rng = np.random.default_rng(seed)
    A, B, C = (
        Affine(
            rng.normal(size=shape) - 3 * np.eye(*shape) * (shape == (3, 3)),
            np.full(shape, 2e-3),
            {k: 0.06 * rng.normal(size=shape) for k in (0, 1)},
        )
        for shape in ((3, 3), (3, 2), (2, 3))
    )
    gains = peak_gains(System(A, B, C, np.zeros((2, 2))).batched(1), 2)
    assert gains.stable.all()
    for theta in [*rng.uniform(-1, 1, (10, 2)), (1, 1), (1, -1), (-1, 1), (-1, -1)]:
        true = [
            M.center + sum(t * M.slopes[k] for k, t in enumerate(theta)) + M.radius * rng.choice([-1, 1], M.shape)
            for M in (A, B, C)
        ]
        assert (l1_norms(*true) <= gains.upper[0].max(axis=0)).all()


BOX = Box({"p": 0.1}, {"p": (0.0, 1.0)})


def test_branching_finds_a_maximum_inside_the_box():
    family = Family(
        BOX,
        lambda v: System(
            matrix([[-1 - 20 * (v["p"] - 0.613) * (v["p"] - 0.613)]]), np.eye(1), np.eye(1), np.zeros((1, 1))
        ),
    )
    found = partition(family, Job(), "", lambda gains: gains[..., 0], lambda attained, _: 1.001 * attained)
    assert found.attained[0] <= 1 <= found.upper[0] <= 1.001
    assert found.points[0, 0] == pytest.approx(0.613, abs=0.01)


def test_instability_between_sample_points_is_found():
    family = Family(BOX, lambda v: autonomous(matrix([[1e-9 - (v["p"] - 0.613) * (v["p"] - 0.613)]])))
    with pytest.raises(Unstable, match=r"p = 0\.61"):
        partition(family, Job(), "")
    with pytest.raises(CheckError, match="stability is not shown"):
        family.require_stable(["a", "Aa", "AA"], ["-3:100"] * 3, Allowance())


def test_a_radius_is_proved_only_if_it_holds():
    def loop(values):
        return matrix([[0.9 * values["p"], 1], [0, -0.5]])

    family = within_radius(BOX, loop, 0.91)
    proof = partition(family, Job(), "").proof
    family.require_stable(**proof, allowance=Allowance())
    with pytest.raises(CheckError):
        within_radius(BOX, loop, 0.899).require_stable(**proof, allowance=Allowance())


def test_the_checker_repeats_the_search_whatever_the_batch():
    def model(values):
        return System(matrix([[-0.1 - values["p"], 3], [-3, -0.1]]), np.eye(2, 1), np.eye(1, 2), np.zeros((1, 1)))

    family = Family(BOX, model)
    found = partition(family, Job(), "", lambda gains: gains[..., 0], lambda attained, _: 1.005 * attained)
    assert len(set(found.grids)) > 1
    (gains,) = family.proved_gains(found.cells[::-1], found.grids[::-1], Allowance())
    assert gains.max() == pytest.approx(found.upper[0], rel=1e-12)
    for grid in ("", "5:1", "0:1 -1:1", "-999:1", "999:1", "-20:999999"):
        with pytest.raises(CheckError):
            family.require_stable(found.cells, [grid] * len(found.cells), Allowance())


@pytest.mark.parametrize("exponent", [0, 1, 2, 4, 9])
def test_discrete_panels_match_their_samples(exponent):
    panel, length = discrete_panel(exponent, 3), DEGREE << exponent
    basis = rounded(discrete_basis(length, range(length + 1))) if exponent else np.eye(DEGREE + 1)
    coefficients = np.random.default_rng(exponent).normal(size=DEGREE + 1)
    samples = coefficients @ basis
    assert (coefficients @ panel.rate @ basis)[:-1] == pytest.approx(
        samples[1:]
    ) and coefficients @ panel.end == pytest.approx(samples[-1])
    coarse, fine = abs(coefficients) @ panel.weights, abs(coefficients @ panel.pieces) @ panel.piece_weights
    assert abs(samples[:-1]).sum() * (1 - 1e-12) <= fine <= min(coarse * (1 + 1e-12), 1.1 * abs(samples[:-1]).sum())
    assert (panel.pieces >= 0).all() and panel.pieces.sum(axis=0) == pytest.approx(1)


@pytest.mark.parametrize("slow", [1e-3, 1e-6, 1e-9])
def test_a_long_sampled_response_costs_no_more(slow):
    """2·(−½)ᵏ + slow·(1 − slow)ᵏ, behind a delay line."""
    A = np.diag([-0.5, 1 - slow, 0, 0]) + np.diag([0, 0, 1], -1)
    A[2, :2] = 2, 1 - A[1, 1]
    gains, k = single(A, [[1], [1], [0], [0]], [[0, 0, 0, 1]], discrete=True), np.arange(100)
    true = abs(2 * (-0.5) ** k + A[2, 1] * A[1, 1] ** k).sum() + A[1, 1] ** 100
    assert gains.attained.item() <= true <= gains.upper.item() <= 1.001 * true
    assert sum(panels for _, panels in responses.read_grid(gains.grids[0], True)) < 60


def cancelling(size):
    """Two modes and their gain of 4 + 256, in coordinates in which entries of about that size nearly cancel."""
    T, inverse = np.array([[size + 1, size], [1, 1]]), np.array([[1, -size], [-1, size + 1]])
    return T @ np.diag([0.75, 1 - 2.0**-8]) @ inverse, T @ [[1], [1]], [[1, 1]] @ inverse


def test_large_entries_that_cancel_cost_no_tightness():
    gains = single(*cancelling(2.0**12), discrete=True)
    assert gains.attained.item() <= 260 <= gains.upper.item() <= 1.01 * 260


def test_the_search_gives_up_at_once_where_no_halving_can_help():
    A, B, C = cancelling(2.0**20)
    family = Family(Box({"k": 1.0}, {"k": (0.9, 1.1)}), lambda _: System(A, B, C, np.zeros((1, 1)), discrete=True))
    shown = []
    with pytest.raises(SpecificationError, match="large gains that nearly cancel"):
        partition(family, Job(progress=lambda activity, _: shown.append(activity)), "bounding")
    assert len(shown) < 10

from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
from flint import arb, fmpq, fmpq_mat

from robustctl import CheckError
from robustctl.plants.sampling import zero_order_hold
from robustctl.proof.affine import Affine, elementary
from robustctl.proof.blocks import matrix
from robustctl.proof.box import Box
from robustctl.proof.expression_matrix import ExpressionMatrix
from robustctl.proof.linear import System
from robustctl.proof.matrix_functions import (
    exponential,
    inverse,
    largest_eigenvalue,
    largest_singular_value,
    neumann,
    positive_definite,
)
from robustctl.proof.ratios import TooComplex
from robustctl.proof.resolvent import no_pole, transfer
from robustctl.proof.vertices import rational_matrix
from robustctl.runtime.expression import parse


def at(form, theta):
    return form.center + sum(theta[k] * slope for k, slope in form.slopes.items())


@pytest.mark.parametrize(
    "text",
    ["a*b - a^3", "a/(b + a)", "sin(5*a)*cos(b)", "sqrt(a)*log(b)", "exp(-a*b)", "tanh(a - b) + atan(a)", "a^b",
     "tan(a/2)", "asin(a/2) + acos(b/3)", "sinh(a) - cosh(b)", "abs(a - 1)", "min(a, b) - max(a, 1)",
     "sign(a - 1) + floor(3*b)"],
)  # fmt: skip
def test_an_expression_lies_in_its_enclosure(text):
    rng = np.random.default_rng(0)
    middle, half = rng.uniform(0.6, 1.4, (2, 200)), 10 ** rng.uniform(-8, -0.6, (2, 200))
    form = parse(text)(
        {name: Affine.between(middle[k] - half[k], middle[k] + half[k], k) for k, name in enumerate("ab")}, Affine.of
    )
    assert np.isfinite(form.radius).all()
    for theta in [*rng.uniform(-1, 1, (30, 2)), (1, 1), (1, -1), (-1, 1), (-1, -1)]:
        true = parse(text)(dict(zip("ab", middle + half * np.array(theta)[:, None])))
        assert (abs(true - at(form, theta)) <= form.radius + 1e-14).all()


def test_rounding_is_enclosed():
    form = parse("(1e16 + a) - 1e16")({"a": Affine.of(0.7)}, Affine.of)
    assert form.center != 0.7 and form.low <= 0.7 <= form.high
    form = parse("exp(sin(a))")({"a": Affine.of(0.7)}, Affine.of)
    assert arb(float(form.low)) < arb(0.7).sin().exp() < arb(float(form.high))


@pytest.mark.parametrize(("text", "true"), [("(a*1e-200)*1e-200*1e290*1e110", 1.0), ("1e110/(1e110*a)", 1.0)])
def test_underflow_and_overflow_do_not_shrink_an_enclosure(text, true):
    with np.errstate(all="ignore"):
        form = parse(text)({"a": Affine.between(1.0, 9.0, 0)}, Affine.of)
        assert not (true < form.low or true > form.high)


@pytest.mark.parametrize("text", ["1/a", "log(a)", "sqrt(a)"])
def test_a_singularity_is_not_enclosed(text):
    with np.errstate(all="ignore"):
        assert not np.isfinite(parse(text)({"a": Affine.between(-0.1, 1.0, 0)}, Affine.of).radius)


def test_the_remainder_is_of_second_order():
    wide, narrow = (parse("1/a + a^2")({"a": Affine.between(1 - w, 1 + w, 0)}, Affine.of).radius for w in (0.02, 0.01))
    assert wide / narrow == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(("enclose", "exact"), [(exponential, scipy.linalg.expm), (inverse, np.linalg.inv)])
def test_matrix_functions(enclose, exact):
    rng = np.random.default_rng(1)
    for _ in range(10):
        A = Affine(
            rng.normal(size=(4, 4)) - 4 * np.eye(4),
            np.zeros((4, 4)),
            {k: 0.02 * rng.normal(size=(4, 4)) for k in (0, 1)},
        )
        form = enclose(A)
        assert form.radius.max() < 0.05
        for theta in rng.uniform(-1, 1, (20, 2)):
            assert (abs(exact(at(A, theta)) - at(form, theta)) <= form.radius).all()


def test_discretising_a_slow_plant_quickly_keeps_its_poles():
    transition, _ = zero_order_hold(-np.diag(np.arange(1.0, 11)), np.ones((10, 1)), 1e-4)
    assert abs(np.linalg.eigvals(transition.center)).max() == pytest.approx(np.exp(-1e-4), abs=1e-14)


def test_neumann_series():
    M = np.array([[0.2, 3e6], [1e-7, 0.1]])
    assert neumann(M) == pytest.approx(np.linalg.inv(np.eye(2) - M), rel=1e-6)
    assert (neumann(M) >= np.linalg.inv(np.eye(2) - M)).all()
    for diverging in (np.array([[0.5, 1], [0.25, 0.5]]), np.array([[np.nan]]), np.array([[np.inf]])):
        assert np.isinf(neumann(diverging)).all()


def test_definiteness_agrees_with_exact_minors():
    rng, accepted = np.random.default_rng(2), 0
    for _ in range(300):
        basis = np.linalg.qr(rng.normal(size=(4, 4)))[0] * 10 ** rng.uniform(-4, 4, (4, 1))
        least = rng.choice([-1, 1]) * 10 ** rng.uniform(-19, -8)
        M = basis @ np.diag([least, 1, 2, 3]) @ basis.T
        M = (M + M.T) / 2
        rows = [[fmpq(*Fraction(x).as_integer_ratio()) for x in row] for row in M.tolist()]
        definite = all(fmpq_mat([row[:k] for row in rows[:k]]).det() > 0 for k in range(1, 5))
        verdict = positive_definite(Affine.of(M))
        assert definite or not verdict
        assert verdict or least < 1e-11
        accepted += verdict
    assert accepted > 30


def test_definiteness_allows_for_the_radius_and_for_nan():
    assert not positive_definite(Affine(np.eye(2), np.full((2, 2), 0.6)))
    assert not positive_definite(Affine.of([[1, 0], [0, np.nan]]))
    assert 3 <= largest_eigenvalue(Affine.of([[2.0, 1], [1, 2]])) < 3 + 1e-10


BOX = Box({"p": 1.0, "q": 2.0, "c": 3.0}, {"p": (0.8, 1.3), "q": (1.5, 2.5)})


@pytest.mark.parametrize(
    ("entries", "count", "words"),
    [
        ([["c*p/q", "1/q"], ["p*q/q", "(p*p - 1)/(p + 1)/q"]], 4, ""),
        ([["p^2", "q"], [0, 1]], 6, " with copies of p"),
        ([["1/(p + 1)", "p"], [0, "q"]], 6, " with copies of p"),
        ([["sin(p)", "q*sin(p)"], ["sqrt(c)", 1]], 8, " with 1 function enclosed"),
    ],
)
def test_vertices_contain_the_matrix(entries, count, words):
    form = rational_matrix(BOX, {"A": ExpressionMatrix.parsed(entries)}, lambda matrices, lift: matrices["A"])
    assert (form.count, form.structure) == (count, "rational multi-affine" + words)
    vertices = form.vertices(BOX.low[None], BOX.high[None]).center[0]
    directions = np.random.default_rng(3).normal(size=(50, 2, 2))
    support = np.einsum("dij,vij->dv", directions, vertices).max(axis=1)
    for point in BOX.samples(100, 0):
        assert (
            np.einsum("dij,ij->d", directions, ExpressionMatrix.parsed(entries).at(BOX.values(point)))
            <= support + 1e-12
        ).all()


def test_vertices_need_a_denominator_of_one_sign():
    form = rational_matrix(BOX, {"A": ExpressionMatrix.parsed([["1/(p - 1.1)"]])}, lambda matrices, lift: matrices["A"])
    assert np.isinf(form.vertices(BOX.low[None], BOX.high[None]).radius).all()


def test_exact_arithmetic_gives_up_on_huge_numbers():
    with pytest.raises(TooComplex):
        rational_matrix(
            BOX,
            {"A": ExpressionMatrix.parsed([["((((c*0.3333)^64)^64)^64)^64"]])},
            lambda matrices, lift: matrices["A"],
        )


@pytest.mark.parametrize("cells", [[], ["a"], ["a", "Ab"], ["a", "B"], ["c", "C"], ["a", "A!"]])
def test_cells_must_cover_the_box(cells):
    BOX.require_cover(["a", "Ab", "ABa", "ABA"])
    with pytest.raises(CheckError):
        BOX.require_cover(cells)


@pytest.mark.parametrize("seed", range(6))
def test_a_transfer_enclosure_holds_every_plant_and_frequency(seed):
    rng = np.random.default_rng(seed)

    def enclosure(rows, columns, size):
        slopes = {k: 0.02 * size * rng.normal(size=(rows, columns)) for k in (0, 1)}
        return Affine(size * rng.normal(size=(rows, columns)), np.full((rows, columns), 1e-3 * size), slopes)

    parts = enclosure(3, 3, 0.25), enclosure(3, 2, 1), enclosure(2, 3, 1)
    z = elementary("exp", Affine.between([0.9], [1.0], 2) * 1j)[:, None, None]
    found = transfer(System(*parts, np.zeros((2, 2)), True).batched(1), z).value
    largest = largest_singular_value(found)[0].item()
    for theta in np.sign(rng.normal(size=(60, 3))) * rng.uniform(0, 1, (60, 3)) ** 0.1:
        A, B, C = (
            M.center + theta[0] * M.slopes[0] + theta[1] * M.slopes[1] + M.radius * rng.choice([-1, 1], M.shape)
            for M in parts
        )
        true = C @ np.linalg.solve(np.exp(1j * (0.95 + 0.05 * theta[2])) * np.eye(3) - A, B)
        assert (abs(true - found.center - sum(theta[k] * found.slopes[k] for k in range(3))) <= found.radius).all()
        assert np.linalg.norm(true, 2) <= largest < np.inf


@pytest.mark.parametrize(("radius", "clear"), [(0.999, True), (1.0, False)])
def test_a_pole_that_slides_along_the_circle(radius, clear):
    angle = Affine.between([0.99], [1.01], 0)
    cos, sin = (elementary(name, angle) * radius for name in ("cos", "sin"))
    system = System(matrix([[cos, -sin], [sin, cos]]), np.zeros((2, 0)), np.zeros((0, 2)), np.zeros((0, 0)), True)
    z = elementary("exp", Affine.between([0.995], [1.005], 1) * 1j)[:, None, None]
    assert no_pole(system.batched(1), z).item() == clear and not transfer(system.batched(1), z).regular.item()

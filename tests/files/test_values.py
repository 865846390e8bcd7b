import contextlib
import math
import random

import numpy as np
import pytest

from robustctl import InputError
from robustctl.files.matlab import parse_literal
from robustctl.files.poles import complex_numbers
from robustctl.files.writing import csv_text
from robustctl.runtime.expression import parse


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2^3^2", 512),
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("−a × 3", -6),
        ("a²·π", 4 * math.pi),
        ("1 + 2*a^2", 9),
        ("max(a, 1)/sqrt(4)", 1),
    ],
)
def test_expressions(text, expected):
    assert parse(text)({"a": 2.0}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os')", "unknown function"), ("a.real", "only real numbers"), ("[1][0]", "only real numbers"),
        ("2pi", "products with"), ("sine(1)", "did you mean 'sin'"), ("1,5", "decimal point"), ("1j", "only real"),
        ("9^9999", "exponents are limited"), ("1e999", "too large"), ("1 # + 2", "cannot read"), ("True", "only real"),
        ("-" * 200 + "a", "levels"), ("(" * 500 + "a" + ")" * 500, "cannot read"), ("1+" * 2000 + "1", "characters"),
    ],
    ids=lambda text: text[:20],
)  # fmt: skip
def test_refused_expressions(text, words):
    with pytest.raises(InputError, match=words):
        parse(text)


def random_expression(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice(["a", "pi", "0.5", "3", "1e-1"])
    form = rng.choice(["{} + {}", "{} - {}", "{} * {}", "{} / (2 + cos({}))", "-{}", "({})", "sin({})", "({})^2"])
    return form.format(random_expression(rng, depth - 1), random_expression(rng, depth - 1))


def test_random_expressions_agree_with_python():
    rng = random.Random(0)
    for _ in range(500):
        text = random_expression(rng, 5)
        assert parse(text)({"a": 0.7}) == pytest.approx(
            eval(text.replace("^", "**"), {**vars(math), "a": 0.7}), abs=1e-9
        )


def test_garbage_gives_a_value_or_an_input_error():
    rng, accepted = random.Random(1), 0
    pieces = [*"0123456789aej.+-*/^()[],; '\"\\\n\0_#%=<:−±²", "sin", "max", "1e308", "9^", "lambda", "..."]
    for _ in range(20_000):
        text = "".join(rng.choices(pieces, k=rng.randint(0, 7)))
        with contextlib.suppress(InputError):
            expression = parse(text)
            assert isinstance(expression(dict.fromkeys(expression.names, -1.5)), float)
            accepted += 1
        with contextlib.suppress(InputError):
            assert all(isinstance(entry, str) and entry for row in parse_literal(f"[{text}]") for entry in row)
    assert accepted > 500


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("[0 1; -2 -3]", [["0", "1"], ["-2", "-3"]]),
        ("[a - b, c -d]", [["a-b", "c", "-d"]]),
        ("[k * (a + b) max(1, 2)]", [["k*(a + b)", "max(1, 2)"]]),
        ("[1 2 % first\n 3 ...\n 4];", [["1", "2"], ["3", "4"]]),
        ("[1 2]'", [["1"], ["2"]]),
        ("[[1. 2.]\n [3. −4.]]", [["1.", "2."], ["3.", "-4."]]),
        ("[1,2;3,4]", [["1", "2"], ["3", "4"]]),
    ],
)
def test_matrix_literals(text, rows):
    assert parse_literal(text) == rows


def test_random_matrices_survive_any_spacing():
    rng = random.Random(2)
    for _ in range(500):
        M = np.random.default_rng(rng.getrandbits(32)).normal(
            size=(rng.randint(1, 4), rng.randint(1, 4))
        ) * 10.0 ** rng.randint(-9, 9)
        gap, end = rng.choice([" ", "  ", ",", ", ", "\t", " , "]), rng.choice([";", "; ", "\n", " ;\n "])
        rows = parse_literal("[" + end.join(gap.join(map(repr, row)) for row in M.tolist()) + "]")
        assert [[parse(entry)({}) for entry in row] for row in rows] == M.tolist()


@pytest.mark.parametrize("text", ["[0,5 1,5]", "[1,,2]", "[1 2"])
def test_ambiguous_literals(text):
    with pytest.raises(InputError):
        parse_literal(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[-2^2^3, 2^-1^2, (2^2)^3]", [[-64, 0.25, 64]]),
        ("A = [1 2; 3 4];", [[1, 2], [3, 4]]),
        ("1e-3*[1 2] + [1 1]/2", [[0.501, 0.502]]),
        ("A =\n\n   1.0e+03 *\n\n    0.0010   -2.5000\n         0    1.0000\n", [[1, -2500], [0, 1000]]),
        ("Columns 1 through 2\n 1 2\n 4 5\nColumn 3\n 3\n 6", [[1, 2, 3], [4, 5, 6]]),
        ("[zeros(2,1) eye(2); -ones(1,3)]", [[0, 1, 0], [0, 0, 1], [-1, -1, -1]]),
        ("-diag([1 2]) + diag([7],1)", [[-1, 7], [0, -2]]),
        ("blkdiag([1 2], 3)'", [[1, 0], [2, 0], [0, 3]]),
        ("[1 2; 3 4]*[1; 1].*[2; 3]", [[6], [21]]),
    ],
)
def test_matlab_arithmetic(text, expected):
    assert np.allclose([[parse(entry)({}) for entry in row] for row in parse_literal(text)], expected)


@pytest.mark.parametrize("text", ["eye(1000)", "[eye(2) 1]", "[1 2]/[3 4]", "inv([1 2; 3 4])", "[" * 99 + "]" * 99])
def test_refused_matlab(text):
    with pytest.raises(InputError):
        parse_literal(text)


@pytest.mark.parametrize(
    ("text", "poles"),
    [("-2*5", [-10]), ("-1/4", [-0.25]), ("3*(-1 ± 2i)", [-3 + 6j, -3 - 6j]), ("-2*pi + j3", [-2 * math.pi + 3j])],
)
def test_poles_are_expressions(text, poles):
    assert complex_numbers(text) == pytest.approx(poles)


@pytest.mark.parametrize("text", ["tanh(sinh(-1000*a))", "atan(1/(a - 1))", "exp(log(a - 1))", "atan((-a)/0)"])
def test_floats_follow_c(text):
    with np.errstate(all="ignore"):
        assert parse(text)({"a": 1.0}) == parse(text)({"a": np.array(1.0)})


def test_text_cannot_become_a_formula():
    assert csv_text([["=a"], ["@b"], ["\t+c"], ["-d"], [-1.5]]) == "'=a\n'@b\n'+c\n'-d\n-1.5\n"

import contextlib
import copy
import json
import random
import re

import jsonschema
import numpy as np
import openpyxl
import pytest
import scipy.io

import robustctl
from robustctl import InputError
from robustctl.files.toml_text import parse_value
from robustctl.workflows.loading import problem_of
from tests.support import AXIS, METHODS, PROBLEMS, ROOT, example, fixture, resolved, shipped

TEXT = AXIS.read_text("utf-8")


def edited(tmp_path, *pairs, encoding="utf-8"):
    text = TEXT
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "p.toml").write_bytes(text.encode(encoding))
    return tmp_path / "p.toml"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(tmp_path, encoding):
    assert resolved(edited(tmp_path, ("\n", "\r\n"), encoding=encoding)) == resolved(AXIS)


@pytest.mark.parametrize(
    "pair",
    [
        ('"pi-nu"', '"PIν"'),
        ('"pi-nu"', "“Pi_Nu”"),
        ('[["-R/L", "-K/L", 0], ["K/M", "-Ka/M", 0], [0, 1, 0]]', '"[-R/L -K/L 0; K/M −Ka/M 0; 0 1 0]"'),
        ('[["1/L"], [0], [0]]', '["1/L", 0, 0]'),
        ("[[0, 0, 1]]", "[0, 0, 1]"),
        ("-13.60", "−13.60"),
        ('["-1 ± 2.4142j", "-1 ± 0.4142j"]', '"[-1+2.4142i -1-2.4142i; ]"'.replace("; ", " -1+0.4142*I -1-j0.4142")),
        ("{ nominal = 0.5, range = [0.4, 0.6] }", '"0.5 ± 0.1"'),
        ("{ nominal = 0.5, range = [0.4, 0.6] }", '"0.5 +/- 20%"'),
        ("{ nominal = 0.5, range = [0.4, 0.6] }", '"0.5 +- 0.1"'),
        ("Ki = [[[80.0]]]", "Ki = 80"),
        ("L = 0.010", 'L = "10^-2"'),
    ],
)
def test_other_spellings(tmp_path, pair):
    assert resolved(edited(tmp_path, pair)) == resolved(AXIS)


def test_matrices_from_files(tmp_path):
    A = np.array([[200, 100, 0], [0, 1, 0], [0, 1, 0]], dtype=np.uint8)
    scipy.io.savemat(tmp_path / "plant.mat", {"A": A, "other": 1})
    np.savez(tmp_path / "plant.npz", M=A, other=1)
    np.save(tmp_path / "A.npy", A)
    scipy.io.savemat(tmp_path / "model.mat", {"sys": {"A": A, "B": 1}})
    np.savetxt(tmp_path / "Run – 1.dat", A)
    book = openpyxl.Workbook()
    for row in A.tolist():
        book.active.append(row)
    book.save(tmp_path / "A.xlsx")
    (tmp_path / "A.csv").write_text("200;100;0\n0;1,0;0\n0;1;0\n")
    names = "plant.mat", "plant.mat:A", "plant.npz:M", "A.npy", "A.csv", "model.mat:sys.A", "Run – 1.dat", "A.xlsx"
    assert resolved(edited(tmp_path, ('[["-R/L", "-K/L", 0], ["K/M", "-Ka/M", 0], [0, 1, 0]]', '"Run – 1.dat"')))
    for reference in (*names, {"file": "plant.npz", "name": "M"}):
        loaded = resolved(edited(tmp_path), **{"plant.A": reference})["plant"]["A"]
        assert loaded == A.tolist() and type(loaded[0][0]) is float


@pytest.mark.parametrize(
    ("name", "save", "words"),
    [
        ("a.mat", lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(600)), "-v7"),
        ("a.mat", lambda path: scipy.io.savemat(path, {"sys": {"A": 1.0}}), "ssdata"),
        ("a.mat", lambda path: scipy.io.savemat(path, {"a": 1.0, "b": 2.0}), "did you mean 'a'"),
        ("a.mat", lambda path: path.write_bytes(b"junk"), "save it again"),
        ("a.npz", lambda path: np.savez(path, A=np.array([{}])), "plain numeric"),
        ("a.npz", lambda path: np.savez_compressed(path, A=np.zeros(10**6)), "limit"),
        ("a.csv", lambda path: None, "cannot be read"),
    ],
)
def test_unusable_files(tmp_path, name, save, words):
    save(tmp_path / name)
    with pytest.raises(InputError, match=f"plant.A: .*{name}.*{words}"):
        resolved(edited(tmp_path), **{"plant.A": name})


@pytest.mark.parametrize(
    ("pair", "words"),
    [
        (("kp_max", "kpmax"), "design.kpmax: unknown key; did you mean 'kp_max'"),
        (("[signals]", "[signal]"), "signal: unknown key; did you mean 'signals'"),
        (("cells = 4", "sample_time = 1"), "belongs at the top"),
        (('"K/M"', '"k/M"'), r"plant.A\[1\]\[0\]: unknown name 'k'.*did you mean 'K'"),
        (("[[0, 0, 1]]", "[[0, 1]]"), "plant.C: is 1 × 2, but needs 3 columns"),
        (("[0, 1, 0]]", "[0, 1]]"), "plant.A: row 3 has 2 entries"),
        (("M = 0.5", "M = 0"), r"plant.A\[1\]\[0\]: .* is not finite"),
        (("M = 0.5", "M = nan"), "parameters.M: should be a finite number"),
        (("M = 0.5", "M = 0,5"), "line 10.*decimal point"),
        (("[0.4, 0.6]", "[0.6, 0.7]"), "parameters.Ka: the nominal value 0.5 is outside"),
        (("-1 ± 0.4142j", "-1+0.4142j"), "design.poles: .* has no conjugate"),
        (("-1 ± 0.4142j", "1 ± 0.4142j"), "design.poles: should all have negative real parts"),
        (("order = 1", "order = 1.5"), "design.order: should be a whole number"),
        (("0.0005", "-1"), "sample_time: should be greater than 0"),
        (("0.0005", "true"), "sample_time: should be a number"),
        (("pi-nu", "mpc"), "method: unknown method 'mpc'"),
        (("R = 1.0", "R = 1.0\n" + "".join(f"p{i} = '1 ± 1'\n" for i in range(10))), "parameters: .* the limits are"),
        (("[[0, 0, 1]]", r'"data\new.csv"'), "plant.C: .*backslash.*forward slashes"),
        (("[[0, 0, 1]]", r'"C:\Users\me\C.csv"'), "backslash.*forward slashes"),
        (("R = 1.0", 'R = 1.0\n"ℓ" = 2\nl = 1'), "'ℓ' and 'l' are the same name"),
        (("R = 1.0", "R = " + "[" * 300 + "]" * 300), "nested more than"),
        (("R = 1.0", "R = 1.0 #" + "x" * 3_000_000), "larger than the limit"),
        (("R = 1.0", "R = " + "[" * 5000 + "]" * 5000), "not valid TOML"),
    ],
    ids=lambda x: x[:25] if isinstance(x, str) else "",
)
def test_errors_name_the_file_and_the_key(tmp_path, pair, words):
    with pytest.raises(InputError, match=f"p.toml: .*{words}"):
        robustctl.design(edited(tmp_path, pair))


def test_a_greek_key_needs_no_quotes(tmp_path):
    assert resolved(edited(tmp_path, ("Ka", "ω")))["parameters"]["ω"]["range"] == [0.4, 0.6]


def test_a_row_of_limits():
    assert resolved(AXIS, **{"runtime.input_limits": "[24]"})["runtime"]["input_limits"] == [[-24, 24]]


def test_a_range_with_a_dash_draws_advice_that_works():
    (warning,) = robustctl.analyze(AXIS, overrides={"parameters.Ka": "0.4-0.6"}).warnings[:1]
    assert "equals -0.2" in warning
    assert resolved(AXIS, **{"parameters.Ka": parse_value(warning.split("write ")[1][:-1])}) == resolved(AXIS)


@pytest.mark.parametrize("key", ["parameters.ka", "parameters.ka.percent"])
@pytest.mark.parametrize("new", [5, None])
def test_a_misspelt_parameter_is_an_error(tmp_path, key, new):
    with pytest.raises(InputError, match=r"parameters\.ka: .*(did you mean 'Ka'|needs a nominal)"):
        robustctl.analyze(AXIS, overrides={key: new})
    with pytest.raises(InputError, match="did you mean 'Ka'"):
        robustctl.sweep(AXIS, {"parameters.ka": [1, 2]}, tmp_path)


def test_an_unused_parameter_draws_a_warning(tmp_path):
    file = robustctl.analyze(edited(tmp_path, ("R = 1.0", "R = 1.0\nspare = 2")))
    assert file.warnings[0] == "parameters.spare: nothing uses it, so it has no effect."


def test_too_many_states():
    with pytest.raises(InputError, match="plant: is too large"):
        resolved(AXIS, plant={"A": -np.eye(70), "B": np.ones(70), "C": np.ones(70)})


def test_overrides():
    changed = resolved(
        AXIS, **{"parameters.Ka.percent": 10, "parameters.R.range": [0.5, 2], "gains.Ks[0][1]": 7, "design.cells": None}
    )
    assert changed["parameters"]["Ka"]["range"] == [0.45, 0.55] and changed["parameters"]["R"] == {
        "nominal": 1,
        "range": [0.5, 2],
    }
    assert changed["gains"]["Ks"] == [[0.61, 7, -13.6]] and changed["design"]["cells"] is None
    with pytest.raises(InputError, match=r"gains.Ks\[3\]: does not name"):
        resolved(AXIS, **{"gains.Ks[3]": 1})


def keys_of(node, prefix=""):
    for key, child in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        yield f"{prefix}{key}"
        yield from keys_of(child, f"{prefix}{key}.")


@pytest.mark.parametrize("method", METHODS)
def test_any_damage_is_an_input_error_and_what_passes_is_stable(method):
    rng, raw = random.Random(0), example(method)
    junk = [
        None,
        "",
        "x",
        -1,
        0,
        1e300,
        10**400,
        True,
        [],
        [[]],
        [[1], 2],
        {},
        {"range": 1},
        "[1 2]",
        "1 ± x",
        [["a"]],
        2.5,
    ]
    for key in keys_of(raw):
        for replacement in rng.sample(junk, 6):
            with contextlib.suppress(InputError):
                once = problem_of(copy.deepcopy(raw), {key: replacement}, None).model_dump(
                    mode="json", exclude_none=True
                )
                assert problem_of(once, None, None).model_dump(mode="json", exclude_none=True) == once


@pytest.mark.parametrize("method", METHODS)
def test_the_published_schema_is_current_and_accepts_real_files(method):
    schema = json.loads((ROOT / "docs" / "schemas" / f"{method}.json").read_text("utf-8"))
    assert schema["$defs"].keys() == robustctl.schema(method)["$defs"].keys(), "run `make schemas`"
    for name, table in robustctl.schema(method)["$defs"].items():
        assert schema["$defs"][name]["properties"].keys() == table["properties"].keys(), "run `make schemas`"
    for problem in [
        example(method),
        fixture(method).problem,
        *(shipped(path.stem) for path in PROBLEMS.glob(f"{method}*.toml")),
    ]:
        jsonschema.validate(problem, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(example(method) | {"desing": {}}, schema)
    assert not re.search('"[lg][et]":', json.dumps(robustctl.schema(method)))


def test_the_schema_enforces_limits():
    with pytest.raises(jsonschema.ValidationError, match="maximum"):
        jsonschema.validate(example("pi-nu") | {"design": {"order": 9}}, robustctl.schema("pi-nu"))

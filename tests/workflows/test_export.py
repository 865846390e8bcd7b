import base64
import ctypes
import re
import shutil
import subprocess

import control
import numpy as np
import pytest
import scipy.io

import robustctl
from robustctl import CheckError, InputError, SpecificationError
from robustctl.files.gain_file import control_law
from robustctl.simulation.closed_loop import run_loop
from robustctl.workflows.exports.single_precision import in_single
from tests.support import AXIS, CC, LAWS, analysed, close_loop, first_plant, fixture, needs_compiler, pi_nu

each_method = pytest.mark.parametrize("method", LAWS)
FLAGS = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wdouble-promotion", "-O2", "-ffp-contract=off"]


def compiled(folder, file, precision="double", compiler=(CC,)):
    """The C controller as a function like the runtime's step. Two controllers are linked, to show that they can be."""
    if not compiler[0] or not shutil.which(compiler[0]):
        pytest.skip(f"needs {compiler[0] or 'a C compiler'}")
    for name in ("first", "second"):
        robustctl.export(file, folder / name, to="c", precision=precision if name == "first" else "double")
    subprocess.run(
        [*compiler, *FLAGS, "-shared", "-fPIC", "first.c", "second.c", "-lm", "-o", "both.so"], cwd=folder, check=True
    )
    library, real = ctypes.CDLL(str(folder / "both.so")), ctypes.c_double if precision == "double" else ctypes.c_float
    state, u = (real * len(control_law(file).memory()))(), (real * control_law(file).outputs)()
    library.first_init(state)

    def step(**inputs):
        step.status = library.first_step(state, *((real * len(x))(*x) for x in inputs.values()), u)
        return tuple(u)

    return step


@each_method
def test_c_python_and_the_simulator_agree_in_closed_loop(tmp_path, method):
    file = fixture(method)
    plant, step = first_plant(file, 1500), compiled(tmp_path, file)
    python = close_loop(file.controller().step, file, plant)
    for other in (close_loop(step, file, plant), run_loop(control_law(file), plant).u):
        assert abs(other - python).max() <= 1e-9 * abs(python).max()
    assert step.status == 0
    assert (
        np.isfinite(step(**{name: [np.nan] * n for name, n in file.controller().inputs.items()})).all()
        and step.status & 2
    )


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(
    "compiler",
    [
        (CC, "-ffinite-math-only", "-U__FINITE_MATH_ONLY__"),
        ("clang", "-fno-honor-nans"),
        ("clang", "-ffast-math", "-fhonor-infinities"),
    ],
)
def test_no_compiler_option_lets_nan_through(tmp_path, compiler, precision):
    step = compiled(tmp_path, fixture("pi-nu"), precision, compiler)
    last = step(r=[1.0], y=[0.0], x=[0.0, 0.0])
    assert step(r=[1.0], y=[np.nan], x=[0.0, 0.0]) == last and step.status == 2
    assert step(r=[1.0], y=[0.0], x=[0.0, np.nan]) == last and step.status == 2


def test_c_for_several_inputs_with_a_filter_and_limits(tmp_path):
    changes = {"runtime": {"reference_filter": 2, "input_limits": 0.01}, "simulation.reference": [1, -1]}
    file = robustctl.analyze(analysed("pi-nu-example1-order2").problem, overrides=changes)
    plant, step = first_plant(file, 500), compiled(tmp_path, file)
    assert (
        np.array_equal(close_loop(step, file, plant), close_loop(file.controller().step, file, plant))
        and step.status == 1
    )


def test_single_precision_is_simulated_exactly(tmp_path):
    file = fixture("pi-nu")
    plant = first_plant(file, 1500)
    simulated = run_loop(control_law(file), plant, guarded=in_single(control_law(file))).u
    assert np.array_equal(close_loop(compiled(tmp_path, file, "single"), file, plant), simulated)


@needs_compiler
@each_method
def test_single_precision_reports_its_error(tmp_path, method):
    result = robustctl.export(fixture(method), tmp_path / "c.c", to="c", precision="single")
    assert 0 < result["added_error"] < 1e-4
    subprocess.run([CC, *FLAGS, "-c", "c.c"], cwd=tmp_path, check=True)


def test_single_precision_is_refused_where_it_fails(tmp_path):
    # The integrator's steps are below the resolution of a float.
    problem = pi_nu([[-1]], [[1]], [[1]], gains={"Kp": 1, "Ki": 1, "Ks": 0}, sample_time=1e-4)
    problem["simulation"] = {"reference": 1e4, "settle": 60, "duration": 70}
    with pytest.raises(SpecificationError, match="does not hold in single precision"):
        robustctl.export(robustctl.analyze(problem), tmp_path / "c.c", to="c", precision="single")
    assert not list(tmp_path.iterdir())


def test_only_verified_files_are_exported(tmp_path):
    file = fixture("pi-nu")
    with pytest.raises(InputError, match="cannot start a C name"):
        robustctl.export(file, tmp_path / "c.c", to="c", prefix="a;b")
    file.gains["Kp"][0][0] = 0.0
    with pytest.raises(CheckError):
        robustctl.export(file, tmp_path / "c.c", to="c")


@each_method
def test_mat_and_npz(tmp_path, method):
    file = fixture(method)
    for kind, load in (("mat", scipy.io.loadmat), ("npz", np.load)):
        robustctl.export(file, tmp_path / f"g.{kind}", to=kind)
        arrays = load(tmp_path / f"g.{kind}")
        assert arrays["sample_time"].item() == file.sample_time and arrays["method"].item() == file.method
        for name in file.gains.keys() - {"polytope", "taps", "notches"}:
            assert arrays[name].ravel().tolist() == np.ravel(file.gains[name]).tolist()


@each_method
def test_python_control_runs_the_same_law(method):
    file = fixture(method)
    system, controller = robustctl.to_control(file), file.controller()
    inputs = 1e-6 * np.random.default_rng(0).normal(size=(system.ninputs, 30))
    cuts = np.cumsum(list(controller.inputs.values()))[:-1]
    expected = [controller.step(**dict(zip(controller.inputs, np.split(column, cuts)))) for column in inputs.T]
    response = control.input_output_response(system, np.arange(30) * file.sample_time, inputs, squeeze=False)
    assert np.allclose(response.outputs.T, expected, rtol=1e-8, atol=1e-12)


def test_problems_from_python_control():
    axis = control.ss([[-100, -500, 0], [10, -1, 0], [0, 1, 0]], [[100, 0], [0, -2], [0, 0]], [[0, 0, 1]], 0)
    settings = {
        "signals": {"reference": 1.2, "disturbance": 0},
        "design.poles": ["-10 ± 24.142j", "-10 ± 4.142j"],
        "design.kp_max": 4,
    }
    file = robustctl.design(robustctl.from_control(axis, "pi-nu", sample_time=5e-4, disturbances=1, settings=settings))
    assert file.gains["Ks"][0] == pytest.approx(robustctl.design(AXIS).gains["Ks"][0])
    settings = {"exosystem": {"S": 1, "Q": 1, "horizon": 1}, "plant": {"delay": 1}}
    assert (
        robustctl.design(
            robustctl.from_control(control.tf(0.1, [1, -0.9], 0.01), "tv-impc", settings=settings)
        ).sample_time
        == 0.01
    )


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (control.tf(0.1, [1, -0.9], 0.01), {"settings": {"sample_time": 0.02}}, "differs from the system's own"),
        (control.tf(0.1, [1, -0.9], None), {"sample_time": 0.01}, "dt=None"),
        (control.frd([1, 0.5], [1, 2]), {"sample_time": 0.01}, "FrequencyResponseData"),
    ],
)
def test_systems_that_are_refused(system, options, words):
    with pytest.raises(InputError, match=words):
        robustctl.from_control(system, "tv-impc", **options)


@each_method
def test_the_report(tmp_path, method):
    file = fixture(method)
    file.warnings.append("<script>alert(1)</script>")
    file.figures["<b>"] = robustctl.Figure("<i>", "informative", '"><img src=x>')
    page = robustctl.report(file, tmp_path / "r.html")
    assert all(name in page for name in fixture(method).figures) and "&lt;script&gt;" in page
    assert not re.search("<script|<b>|<i>|src=x>|https?:", page)
    images = re.findall(r'src="data:image/png;base64,([^"]+)"', page)
    assert len(images) == 3 and all(base64.b64decode(image).startswith(b"\x89PNG") for image in images)

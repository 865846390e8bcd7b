"""The exports that stand alone: an FMU, a Python module, and what each says of its proof."""

import hashlib
import runpy
import subprocess
import sys
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu

import robustctl
from robustctl import InputError
from tests.support import AXIS, CC, LAWS, close_loop, first_plant, fixture, fixture_path, needs_compiler

each_law = pytest.mark.parametrize("law", LAWS)


class Unit:
    """An FMU in FMPy, stepped like the runtime's controller, in `parts` communication steps a sample."""

    def __init__(self, path, start=0.0, parts=1):
        described = fmpy.read_model_description(path)
        self.fmu = FMU2Slave(
            guid=described.guid,
            unzipDirectory=fmpy.extract(path, path.parent / f"unpacked{parts}"),
            modelIdentifier=described.coSimulation.modelIdentifier,
        )
        self.inputs, (*self.outputs, self.status) = (
            [each.valueReference for each in described.modelVariables if each.causality == role]
            for role in ("input", "output")
        )
        self.time, self.parts, self.length = start, parts, float(described.defaultExperiment.stepSize) / parts
        self.fmu.instantiate()
        self.fmu.setupExperiment(startTime=start)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def step(self, **inputs):
        self.fmu.setReal(self.inputs, np.concatenate(list(inputs.values())))
        for _ in range(self.parts):
            self.fmu.doStep(self.time, self.length)
            self.time += self.length
        return tuple(self.fmu.getReal(self.outputs))


@needs_compiler
@each_law
def test_an_fmu_is_valid_and_equals_the_runtime_in_closed_loop(tmp_path, law):
    file, path = fixture(law), tmp_path / "unit.fmu"
    assert not robustctl.export(file, path, to="fmu")["warnings"]
    assert validate_fmu(path) == []
    plant = first_plant(file, 600)
    python = close_loop(file.controller().step, file, plant)
    for unit in (Unit(path), Unit(path, start=1000.1, parts=3)):
        assert abs(close_loop(unit.step, file, plant) - python).max() <= 1e-9 * abs(python).max()
    assert unit.fmu.getInteger([unit.status]) == [0]
    unit.step(all=[np.nan] * len(unit.inputs))
    assert unit.fmu.getInteger([unit.status])[0] & 2


@needs_compiler
def test_an_fmu_has_the_labels_and_can_be_reset_and_rolled_back(tmp_path):
    path = tmp_path / "2 heaters.fmu"
    robustctl.export(fixture("pid"), path, to="fmu", precision="single")
    variables = [(each.name, each.unit) for each in fmpy.read_model_description(path).modelVariables]
    assert variables[:4] == [("r_temperature", "K"), ("y_temperature", "K"), ("u_power", "%"), ("status", None)]
    unit = Unit(path)
    first, time = unit.step(r=[5.0], y=[0.0]), unit.time
    saved = unit.fmu.serializeFMUstate(unit.fmu.getFMUstate())
    second, unit.time = unit.step(r=[5.0], y=[0.0]), time
    unit.fmu.setFMUstate(unit.fmu.deSerializeFMUstate(saved))
    assert unit.step(r=[5.0], y=[0.0]) == second != first
    unit.fmu.reset()
    unit.time = 0.0
    assert unit.step(r=[5.0], y=[0.0]) == first
    assert fmpy.simulate_fmu(path, stop_time=3, output_interval=1, start_values={"r_temperature": 5})["u_power"][
        1:3
    ].tolist() == [*first, *second]


@needs_compiler
def test_an_fmu_takes_over_from_its_outputs_start_value(tmp_path):
    robustctl.export(fixture("pid"), tmp_path / "unit.fmu", to="fmu")
    starts = {"u_power": 45, "r_temperature": 7, "y_temperature": 7}
    result = fmpy.simulate_fmu(tmp_path / "unit.fmu", stop_time=3, output_interval=1, start_values=starts)
    assert result["u_power"] == pytest.approx(45)


@needs_compiler
def test_without_a_compiler_an_fmu_has_sources_that_compile_cleanly(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    (warning,) = robustctl.export(fixture("stepper"), tmp_path / "unit.fmu", to="fmu")["warnings"]
    assert "sources only" in warning and validate_fmu(tmp_path / "unit.fmu") == []
    with zipfile.ZipFile(tmp_path / "unit.fmu") as archive:
        archive.extractall(tmp_path)
    strict = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-DFMI2_FUNCTION_PREFIX=unit_", "-c"]
    subprocess.run([CC, *strict, *(tmp_path / "sources").glob("*.c")], cwd=tmp_path, check=True)
    monkeypatch.setenv("CC", CC)
    assert not robustctl.export(fixture("stepper"), tmp_path / "unit.fmu", to="fmu")["warnings"]


@each_law
def test_a_python_module_equals_the_runtime_bit_for_bit(tmp_path, law):
    file, path = fixture(law), tmp_path / "law.py"
    robustctl.export(file, path, to="python")
    subprocess.run([sys.executable, "-I", "-S", path], check=True)  # with no package but the standard library
    exported, runtime, plant = runpy.run_path(path)["Controller"](), file.controller(), first_plant(file, 600)
    assert np.array_equal(close_loop(exported.step, file, plant), close_loop(runtime.step, file, plant))
    for reading in (np.nan, 1e308, 0.0, *[np.inf] * 12):
        inputs = {name: [reading] * size for name, size in runtime.inputs.items()}
        assert (exported.step(**inputs), exported.status) == (runtime.step(**inputs), runtime.status)
    exported.reset()
    assert exported.status == 0 and exported.sample_time == file.sample_time


def test_a_python_module_takes_over_a_running_output(tmp_path):
    robustctl.export(fixture("pid"), tmp_path / "law", to="python")
    controller = runpy.run_path(tmp_path / "law.py")["Controller"]()
    controller.reset(u=37.0)
    assert controller.step(r=3.0, y=1.0) == pytest.approx((37.0,))
    with pytest.raises(ValueError, match="y: should be 1 number"):
        controller.step(r=3.0, y=[1.0, 2.0])


@each_law
def test_the_header_traces_the_code_to_its_proof(tmp_path, law):
    robustctl.export(fixture_path(law), tmp_path / "law.c", to="c")
    header, file = (tmp_path / "law.h").read_text("ascii"), fixture(law)
    assert hashlib.sha256(fixture_path(law).read_bytes()).hexdigest() in header
    for name, figure in file.figures.items():
        assert (f" {name} {'<=' if figure.side == 'upper' else '>='} " in header) == (figure.basis == "proved")
    assert all(f" {name} = " in header for name in file.gains)
    assert "for " in header.split("The proof assumes")[1].split("The problem that")[0]
    assert ("format 1" in header) == (law == "pi-nu")


@needs_compiler
def test_text_from_a_file_stays_inside_comments(tmp_path):
    file = robustctl.analyze(AXIS, overrides={"plant.outputs": ["*/ \"</a> ''' ??/ (<&\\)"]})
    file.warnings.append("*/\nraise SystemExit(3)\r#error \\")
    for to in ("c", "python", "fmu"):
        assert not robustctl.export(file, tmp_path / "law", to=to).get("warnings")
    subprocess.run([CC, "-std=c99", "-Wall", "-Werror", "-c", "law.c"], cwd=tmp_path, check=True)
    assert runpy.run_path(tmp_path / "law.py")["Controller"] and validate_fmu(tmp_path / "law.fmu") == []


@pytest.mark.parametrize(
    ("to", "name", "text"), [("python", "main.py", "import os\n"), ("c", "main.h", "int f(void);\n")]
)
def test_an_export_replaces_its_own_files_and_not_the_users_code(tmp_path, to, name, text):
    for _ in range(2):
        robustctl.export(fixture("pid"), tmp_path / name, to=to)
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match="source code that robustctl did not write"):
        robustctl.export(fixture("pid"), tmp_path / name, to=to)
    assert (tmp_path / name).read_text() == text

"""What a release offered still works. tests/surface.py wrote each file of tests/releases, run on that release."""

import json

import numpy as np
import pytest

from tests import surface
from tests.support import FIXTURES, ROOT

each_release = pytest.mark.parametrize(
    "release", [json.loads(path.read_text("utf-8")) for path in sorted((ROOT / "tests" / "releases").glob("*.json"))]
)


@each_release
def test_every_name_and_argument_is_kept(release):
    today = surface.functions()
    for name, arguments in release["functions"].items():
        positional = [each for each in arguments if not each.startswith("*")]
        assert today[name][: len(positional)] == positional, name
        assert set(arguments) <= set(today[name]), name
        assert all("=" in each for each in set(today[name]) - set(arguments)), name


@each_release
def test_every_command_and_flag_is_kept(release):
    today = surface.flags()
    for command, flags in release["flags"].items():
        assert set(flags) <= set(today[command]), command


@each_release
def test_every_gain_file_steps_as_it_did(release):
    assert release["steps"]
    for name, outputs in release["steps"].items():
        np.testing.assert_allclose(surface.steps(FIXTURES / f"{name}.json"), outputs, rtol=1e-11, err_msg=name)

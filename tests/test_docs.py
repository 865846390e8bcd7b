"""Runs what the manual shows."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest

import robustctl
from robustctl.methods import load_method
from tests.support import CC, FIXTURES, METHODS, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNABLE = [page for page in PAGES if re.search("```(console|python)", page.read_text("utf-8"))]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.stem)
def test_commands_and_programs(tmp_path, page):
    folders = os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.environ["PATH"]])
    environment = os.environ | {"PYTHONIOENCODING": "utf-8"}

    def run(command):
        """Without a shell, so that the pages need none in particular."""
        if command[0] == "cc":
            command[0] = CC or pytest.skip("needs a C compiler")
        command[0] = shutil.which(command[0].removeprefix("./"), path=folders) or command[0]
        result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8")
        assert result.returncode == 0, (command, result.stderr)
        return " ".join(result.stdout.split())

    for language, text in re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if named := re.match(r"(?:#|//) (\S+\.(?:toml|c))\n", text):
            (tmp_path / named[1]).write_text(text, "utf-8")
        elif language == "python":
            run([sys.executable, "-c", text])
        elif language == "console":
            for line in text.splitlines():
                if line.startswith("$ "):
                    printed = run(shlex.split(line[2:]))
                else:
                    assert all(" ".join(piece.split()) in printed for piece in line.split("…")), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    text = page.read_text("utf-8")
    assert text.startswith("# ")
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("method", METHODS)
def test_every_key_and_figure_is_documented(method):
    text = "".join(
        (ROOT / "docs" / f"{name}.md").read_text("utf-8")
        for name in (method, "problem-files", *["pi-nu"] * (method == "pid"))
    )
    tables = load_method(method).problem_type.model_json_schema()["$defs"]
    keys = {key for name, table in tables.items() if name not in ("Samples", "Polytope") for key in table["properties"]}
    files = map(robustctl.GainFile.load, FIXTURES.rglob(f"{method}*.json"))
    figures = {
        name
        for file in files
        for name in file.figures
        if not name.startswith(("error_from_", "input_from_", "command_from_"))
    }
    missing = (keys | figures) - set(re.findall(r"\w+", text)) - {"pattern", "scale_range"}
    assert not missing

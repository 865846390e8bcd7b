#!/usr/bin/env bash
# Runs the tests against the oldest version of every dependency that pyproject.toml allows.
# Arguments go to pytest; without any, all tests run.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"${PYTHON:-python3}" -m venv "$work/env"
"$work/env/bin/python" - > "$work/minimums.txt" << 'PYTHON'
import re, tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = [line for group in project["optional-dependencies"].values() for line in group]
for line in project["dependencies"] + extras:
    if bound := re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line):
        print(f"{bound[1]}=={bound[2]}")
PYTHON
cat "$work/minimums.txt"
"$work/env/bin/pip" install --quiet --constraint "$work/minimums.txt" --editable ".[dev]"
"$work/env/bin/pytest" -q -n auto --maxprocesses 8 --dist worksteal "$@"

"""Lists what a program or a script can rely on. It runs on any release: python -P tests/surface.py FIXTURES"""

import dataclasses
import inspect
import json
import math
import sys
from pathlib import Path

import typer

import robustctl
import robustctl.runtime
from robustctl.cli.commands import app


def arguments(function):
    """In their order, as "name", "*keyword" or "name=default"."""
    return [
        "*" * (each.kind == each.KEYWORD_ONLY) + each.name + f"={each.default!r}" * (each.default is not each.empty)
        for each in inspect.signature(function).parameters.values()
    ]


def functions():
    found = {}
    for module in (robustctl, robustctl.runtime):
        for name in module.__all__:
            thing, name = getattr(module, name), f"{module.__name__}.{name}"
            own = inspect.isfunction(thing) or (inspect.isfunction(thing.__init__) and not issubclass(thing, int))
            found[name] = arguments(thing) if own else []
            if inspect.isclass(thing):
                fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
                for member in sorted({*vars(thing), *fields}):
                    if not member.startswith("_"):
                        value = getattr(thing, member, None)
                        found[f"{name}.{member}"] = arguments(value) if inspect.isroutine(value) else []
    return found


def flags():
    commands = typer.main.get_command(app).commands
    return {name: sorted(flag for each in command.params for flag in each.opts) for name, command in commands.items()}


def steps(path):
    """Every tenth output of a controller whose inputs are small sines."""
    controller = robustctl.runtime.load(path)
    ports = list(enumerate(controller.inputs.items(), start=1))
    return [
        list(
            controller.step(**{name: [1e-5 * math.sin(0.03 * k * (j + i)) for i in range(n)] for j, (name, n) in ports})
        )
        for k in range(200)
    ][9::10]


if __name__ == "__main__":
    stepped = {path.stem: steps(path) for path in sorted(Path(sys.argv[1]).glob("*.json"))}
    tables = {"functions": functions(), "flags": flags(), "steps": stepped}
    rows = (
        ",\n".join(f"  {json.dumps(key)}: {json.dumps(row)}" for key, row in each.items()) for each in tables.values()
    )
    print("{\n" + ",\n".join(f'"{name}": {{\n{text}\n}}' for name, text in zip(tables, rows)) + "\n}")

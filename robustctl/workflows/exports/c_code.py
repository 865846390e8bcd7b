"""Prints a law's trace as C99."""

import math
import re

import numpy as np

from ... import __version__
from ...errors import InputError
from ...runtime.arithmetic import ELEMENTARY
from ...runtime.law import Law
from ...runtime.trace import INFIX, trace
from .statement import STATUS_MEANINGS, Export, printable


def identifier(prefix: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", prefix):
        raise InputError(
            f"'{prefix[:50]}' cannot start a C name; use a letter, then letters, digits and _", key="--prefix"
        )
    return prefix


def _literal(x: float, single: bool) -> str:
    if not math.isfinite(x):
        return "NAN" if math.isnan(x) else f"({'-' * (x < 0)}HUGE_VAL{'F' * single})"
    text = f"{np.format_float_scientific(np.float32(x), trim='0')}f" if single else repr(float(x))
    return f"({text})" if text.startswith("-") else text


def _signature(law: Law, prefix: str, real: str) -> str:
    inputs = "".join(f"const {real} {port.name}[{port.size}], " for port in law.ports)
    return f"int {prefix}_step({prefix}_state *state, {inputs}{real} u[{law.outputs}])"


def _takeover_signature(law: Law, prefix: str, real: str) -> str:
    return f"void {prefix}_take_over({prefix}_state *state, const {real} u[{law.outputs}])"


def commented(lines: list[str]) -> str:
    """The inside of a C comment, without anything that could end it, start one, or join two lines."""
    harmless = (re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable(line)) for line in lines)
    return "\n".join(f" * {line}".rstrip() for line in harmless)


def header(export: Export, prefix: str) -> str:
    file, law, single = export.file, export.law, export.single
    real, macro = "float" if single else "double", prefix.upper()
    flags = "\n".join(
        f"#define {macro}_{flag.name} {int(flag)} /* {meaning} */" for flag, meaning in STATUS_MEANINGS.items()
    )
    takeover = (
        f"/* Like init, but the first output will be u. */\n{_takeover_signature(law, prefix, real)};\n\n"
        if law.takeover
        else ""
    )
    return f"""\
/*
{commented([*export.statement(), "", "C99; no heap; link with -lm."])}
 */
#ifndef {macro}_ROBUSTCTL_H
#define {macro}_ROBUSTCTL_H

#ifdef __cplusplus
extern "C" {{
#endif

#define {macro}_SAMPLE_TIME {_literal(file.sample_time, single)} /* seconds between calls of step */

/* Bits of step's result. No guarantee covers a step whose result is not 0. */
{flags}

typedef struct {{
    {real} memory[{len(law.memory())}];
}} {prefix}_state;

/* Call before the first step, and to clear a fault. */
void {prefix}_init({prefix}_state *state);

{takeover}/* One sample.
{commented(export.port_lines())}
 */
{_signature(law, prefix, real)};

#ifdef __cplusplus
}}
#endif

#endif
"""


def _finiteness_test(prefix: str, single: bool) -> str:
    """Some options let a compiler assume that NaN never occurs, and announce it by no macro."""
    real, digits = ("float", "FLT_MANT_DIG") if single else ("double", "DBL_MANT_DIG")
    return f"""\
/* Reads the exponent's bits through a volatile, which no compiler option can optimise away. */
static int {prefix}_is_finite({real} x)
{{
#if {digits} == 53
    volatile union {{ {real} value; uint64_t bits; }} number;
    const uint64_t exponent = UINT64_C(0x7FF0000000000000);
#elif {digits} == 24
    volatile union {{ {real} value; uint32_t bits; }} number;
    const uint32_t exponent = UINT32_C(0x7F800000);
#else
#error "{real} is not an IEEE 754 type of 32 or 64 bits"
#endif
    number.value = x;
    return (number.bits & exponent) != exponent;
}}"""


def source(law: Law, prefix: str, header_name: str, single: bool) -> str:
    real, suffix = ("float", "f") if single else ("double", "")

    def literal(x: float) -> str:
        return _literal(x, single)

    syntax = {
        **{name: f"{name}{suffix}({{}})" for name in (*ELEMENTARY, "floor")},
        **INFIX,
        "abs": f"fabs{suffix}({{}})",
        "pow": f"pow{suffix}({{}}, {{}})",
        "isfinite": f"{prefix}_is_finite({{}})",
        "and": "({} && {})",
        "or": "({} || {})",
        "where": "({} ? {} : {})",
    }
    memory = law.memory()
    names = [
        [f"s{i}" for i in range(len(memory))],
        *([f"{port.name}[{i}]" for i in range(port.size)] for port in law.ports),
    ]
    assignments, (u, updated) = law.program.spell(syntax, literal, names)
    conditions = ("less", "and", "or", "isfinite")
    body = [
        f"const {'int' if node.name in conditions else real} {name} = {value};" for name, value, node in assignments
    ]
    # Outputs are stored last, so u may share its memory with an input.
    body += [f"const {real} u{i} = {value};" for i, value in enumerate(u)]
    body += [f"state->memory[{i}] = {value};" for i, value in enumerate(updated)]
    used = set(re.findall(r"\w+", " ".join(body)))
    body[:0] = [f"const {real} s{i} = state->memory[{i}];" for i in range(len(memory)) if f"s{i}" in used]
    body += [*(f"u[{i}] = u{i};" for i in range(law.outputs)), f"return (int)state->memory[{len(memory) - 1}];"]

    functions = {
        f"void {prefix}_init({prefix}_state *state)": [
            f"state->memory[{i}] = {literal(x)};" for i, x in enumerate(memory)
        ]
    }
    if law.takeover:
        program = trace(lambda u: [law.memory(u)], law.outputs)
        steps, (entries,) = program.spell(syntax, literal, [[f"u[{i}]" for i in range(law.outputs)]])
        functions[_takeover_signature(law, prefix, real)] = [
            *(f"const {real} {name} = {value};" for name, value, _ in steps),
            *(f"state->memory[{i}] = {value};" for i, value in enumerate(entries)),
        ]
    functions[_signature(law, prefix, real)] = body
    definitions = "\n\n".join("\n    ".join([f"{head}\n{{", *lines]) + "\n}" for head, lines in functions.items())
    return f"""\
/* Generated by robustctl {__version__} from the law that it simulates. Export again instead of editing. */
#include "{header_name}"

#include <float.h>
#include <math.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "fast-math options change the arithmetic that was simulated; compile this file without them"
#endif

{_finiteness_test(prefix, single)}

{definitions}
"""

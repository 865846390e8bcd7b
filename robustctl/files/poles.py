"""Poles as people write them: -2, "-1+2j", "5*(-1 ± 2i)"."""

import math
import re
from collections.abc import Iterable

import numpy as np

from ..errors import InputError
from ..runtime.expression import parse
from .text import PLUS_MINUS

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ROUNDING = 1e-3  # conjugates that were typed to three digits differ by up to this fraction


def complex_numbers(text: str) -> list[complex]:
    """One pole, or the two of a pair written with ±."""
    formula = re.sub(rf"(?<![\w.])({_NUMBER})\s*[ijIJ]\b", r"(\1*j)", PLUS_MINUS.sub("±", text))
    formula = re.sub(rf"\b[ijIJ]\s*({_NUMBER})", r"(\1*j)", formula)
    formula = re.sub(r"\b[ijIJ]\b", "j", re.sub(r"\)\s*(?=[ijIJ]\b)|(?<=\b[ijIJ])\s*\(", _with_product, formula))
    try:
        expressions = [parse(formula.replace("±", sign)) for sign in ("+-" if "±" in formula else "+")]
        with np.errstate(all="ignore"):
            return [complex(expression({"j": np.complex128(1j)})) for expression in expressions]
    except (InputError, KeyError, TypeError):
        raise InputError(f'cannot read "{text[:40]}" as a pole; write it like "-1+2j" or "-1 ± 2j"') from None


def _with_product(bracket: re.Match[str]) -> str:
    return ")*" if ")" in bracket[0] else "*("


def in_conjugate_pairs(poles: Iterable[complex]) -> list[str]:
    """The poles as text, each next to its conjugate. Partners that differ only by rounding are averaged."""
    waiting = list(poles)
    if not all(math.isfinite(abs(pole)) for pole in waiting):
        raise InputError("should be finite")
    result = []
    while waiting:
        pole = waiting.pop(0)
        if abs(pole.imag) <= 1e-9 * abs(pole):
            result.append(repr(pole.real))
            continue
        partner = min(waiting, key=lambda other: abs(other - pole.conjugate()), default=0j)
        if abs(partner - pole.conjugate()) > _ROUNDING * abs(pole) or partner.imag * pole.imag >= 0:
            raise InputError(f'{pole:g} has no conjugate; add it, or write "{pole.real:g} ± {abs(pole.imag):g}j"')
        waiting.remove(partner)
        mean = (pole + partner.conjugate()) / 2
        result += [f"{mean.real!r}{mark}{abs(mean.imag)!r}j" for mark in "+-"]
    return result

"""Matrices as MATLAB writes and prints them, turned into rows of expressions."""

import re
from functools import reduce
from itertools import pairwise

from ..errors import InputError

MAX_ENTRIES = 100_000
_MAX_NESTING = 30

TextRows = list[list[str]]

_BLOCK_FUNCTIONS = ("eye", "zeros", "ones", "diag", "blkdiag")
_HAS_MATRIX = re.compile(rf"\[|\b({'|'.join(_BLOCK_FUNCTIONS)}|horzcat)\(")
_ASSIGNMENT = re.compile(r"\s*(>>\s*)?[A-Za-z_][\w.]*\s*=\s*")
_NUMBER = r"[ijIJ]?(?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eE][-+]?\d+)?\w*"  # a pole may have j2.5 or 2.5j in it
_TOKEN = re.compile(rf"\s+|\.?\*\*|\.[*/^']|{_NUMBER}|\w+|.", re.DOTALL)
_OPERATORS = {"+", "-", "*", "/", "^", "**", "±", ".*", "./", ".^"}


def is_matrix(text: str) -> bool:
    """Whether a text is meant as a matrix, and not as one expression."""
    return bool(_HAS_MATRIX.search(text) or _ASSIGNMENT.match(text) or _printed_rows(text))


def parse_literal(text: str) -> TextRows:
    """Read "[0 1; -k/m -c/m]", "A = 1e-3*[eye(2) zeros(2,1)];" and the like, by MATLAB's rules."""
    if len(text) > 20 * MAX_ENTRIES:
        raise InputError("is too long for a matrix")
    body = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text)).replace("−", "-").strip().rstrip(";").strip()
    if assignment := _ASSIGNMENT.match(body):
        body = body[assignment.end() :]
    return _sum([token for token in _tokens(_printed_rows(body) or body) if not token.isspace()])


def _printed_rows(text: str) -> str:
    """What MATLAB prints for a matrix, with its common factor and its groups of columns, as a literal; or nothing."""
    factor = re.match(r"\s*(\d\.\d+e[-+]\d+)\s*\*\s", text)
    rest = text[factor.end() :] if factor else text
    groups = [group for group in re.split(r"Columns? \d+(?: (?:through|and|to) \d+)?:?", rest) if group.strip()]
    lines = [line for group in groups for line in group.strip().splitlines() if line.strip()]
    plain = all(re.fullmatch(r"(\s*[-+]?[\d.]+(e[-+]?\d+)?(?!\S))+\s*", line) for line in lines)
    if not (lines and plain and (len(lines) > 1 or (factor and len(rest.split()) > 1))):
        return ""
    blocks = ", ".join(f"[{group}]" for group in groups)
    return f"{factor[1] if factor else 1}*" + (f"horzcat({blocks})" if len(groups) > 1 else blocks)


def _tokens(text: str) -> list[str]:
    """Numbers, names, operators and spaces. All that stands in brackets is one token, with its function's name."""
    tokens: list[str] = []
    depth, start = 0, 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token in "([":
            start, depth = start if depth else match.start(), depth + 1
            if depth > _MAX_NESTING:
                raise InputError(f"has brackets more than {_MAX_NESTING} deep; simplify it")
        elif token in ")]":
            depth -= 1
            if depth < 0:
                break
            if not depth:
                name = tokens.pop() if text[start] == "(" and tokens and tokens[-1].isidentifier() else ""
                tokens.append(name + text[start : match.end()])
        elif not depth:
            tokens.append(token)
    if depth:
        raise InputError(f'"{text[:60]}" has brackets that do not match; write it like "[0 1; -2 -3]"')
    return tokens


# Between square brackets


def _concatenation(body: str) -> TextRows:
    rows: list[list[str]] = [[]]
    for token in _tokens(body):
        if token == ";" or (token.isspace() and "\n" in token):
            rows.append([])
        else:
            rows[-1].append(token)
    elements = [_elements(row) for row in rows if "".join(row).strip(" \t,")]
    blocks = [[_sum(element) for element in row] for row in elements]
    bracketed = all(len(element) == 1 and element[0][0] == "[" for row in elements for element in row)
    if bracketed and all(len(block) == 1 for row in blocks for block in row):  # rows, as NumPy prints them
        return [block[0] for row in blocks for block in row]
    return _limited([line for row in blocks for line in _side_by_side(row)])


def _elements(row: list[str]) -> list[list[str]]:
    """Split a row at commas and spaces: "a -b" is two elements, while "a - b" and "a * b" are one."""
    text, spaced = "".join(row).strip(), False
    row = _tokens(text.removesuffix(","))
    elements: list[list[str]] = [[]]
    for token, following, after in zip(row, [*row[1:], ""], [*row[2:], "", ""]):
        if token == ",":
            elements.append([])
        elif not token.isspace():
            elements[-1].append(token)
        elif elements[-1] and elements[-1][-1] not in _OPERATORS and following not in ("", ","):
            is_sign = following in ("+", "-") and not after.isspace()
            if is_sign or following not in _OPERATORS:
                elements.append([])
                spaced = True
    outside_brackets = "".join(token for token in row if token[-1] not in ")]")
    if spaced and re.search(r"(?<![\w.])\d+,\d", outside_brackets):
        raise InputError(f'"{text[:60]}" mixes commas and spaces, as decimal commas would; use decimal points')
    if not all(elements):
        raise InputError(f'"{text[:60]}" has an empty entry; write 0 for a zero')
    return elements


def _side_by_side(blocks: list[TextRows]) -> TextRows:
    blocks = [block for block in blocks if block and block[0]]
    if len(heights := {len(block) for block in blocks}) > 1:
        raise InputError(f"has blocks of {' and '.join(map(str, sorted(heights)))} rows side by side; make them equal")
    return _limited([[entry for part in parts for entry in part] for parts in zip(*blocks)])


def _limited(rows: TextRows) -> TextRows:
    _require_size(sum(map(len, rows)))
    if sum(len(entry) for row in rows for entry in row) > 40 * MAX_ENTRIES:
        raise InputError("is too long for a matrix")
    return rows


def _require_size(entries: float) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(f"has more than the limit of {MAX_ENTRIES} entries")


# Arithmetic


def _has_matrix(tokens: list[str]) -> bool:
    return any(_HAS_MATRIX.search(token) for token in tokens)


def _scalar(tokens: list[str]) -> str:
    """An expression with no matrix in it. MATLAB takes a^b^c from the left, so that is written out as (a^b)^c."""
    parts: list[str] = []
    base = None  # where the chain of powers that is being read starts
    for token in tokens:
        token = token.removeprefix(".") if token in (".*", "./", ".^") else token
        if token.endswith(")") and "^" in token:
            name, _, inside = token.partition("(")
            token = f"{name}({_scalar(_tokens(inside[:-1]))})"
        previous = next((part for part in reversed(parts) if not part.isspace()), "")
        if token == "^" and base is not None:
            parts[base:] = [f"({''.join(parts[base:])})"]
        elif token == "^":
            base = max((i for i, part in enumerate(parts) if not part.isspace()), default=0)
        elif token in (*_OPERATORS, ",") and previous not in _OPERATORS:
            base = None
        parts.append(token)
    return "".join(parts)


def _sum(tokens: list[str]) -> TextRows:
    if not _has_matrix(tokens):
        if not tokens:
            raise InputError('has an operator with nothing beside it, or nothing at all; write it like "[0 1; -2 -3]"')
        if any(a not in _OPERATORS and b not in _OPERATORS and "'" not in b for a, b in pairwise(tokens)):
            return [[" ".join(tokens)]]  # such as "2(a)": the reader of expressions says what is wrong with it
        return [[_scalar(tokens)]]
    starts = [i for i in range(1, len(tokens)) if tokens[i] in ("+", "-") and tokens[i - 1] not in _OPERATORS]
    terms = [_product(tokens[first:last]) for first, last in zip([0, *starts], [*starts, len(tokens)])]
    return reduce(lambda a, b: _entrywise(a, "+", b), terms)


def _product(tokens: list[str]) -> TextRows:
    cuts = [i for i, token in enumerate(tokens) if token in ("*", "/", ".*", "./")]
    result, *factors = (_factor(tokens[first + 1 : last]) for first, last in zip([-1, *cuts], [*cuts, len(tokens)]))
    for cut, factor in zip(cuts, factors):
        if tokens[cut] == "*" and _shape(result) != (1, 1) and _shape(factor) != (1, 1):
            result = _matrix_product(result, factor)
        elif tokens[cut] == "/" and _shape(factor) != (1, 1):
            raise InputError("divides by a matrix; work that out in MATLAB, and paste the result")
        else:
            result = _entrywise(result, tokens[cut][-1], factor)
    return result


def _factor(tokens: list[str]) -> TextRows:
    if not _has_matrix(tokens):
        return _sum(tokens)
    signs = next(i for i, token in enumerate(tokens) if token not in ("+", "-"))
    group, *rest = tokens[signs:]
    name, _, inside = group.partition("(")
    if not set(rest) <= {"'", ".'"} or not (group[0] == "[" or name in ("", "horzcat", *_BLOCK_FUNCTIONS)):
        raise InputError(
            f'cannot read "{"".join(tokens)[:60]}" as a matrix; use brackets, + - * /, a transpose, and '
            f"{', '.join(_BLOCK_FUNCTIONS)}"
        )
    if group[0] == "[":
        result = _concatenation(group[1:-1])
    else:
        arguments: list[list[str]] = [[]]
        for token in _tokens(inside[:-1]):
            arguments = (
                [*arguments, []] if token == "," else [*arguments[:-1], arguments[-1] + [token] * bool(token.strip())]
            )
        result = _call(name, [_sum(argument) for argument in arguments])
    if len(rest) % 2:
        _shape(result)
        result = [list(column) for column in zip(*result)]
    return _entrywise([["-1"]], "*", result) if tokens[:signs].count("-") % 2 else result


def _shape(rows: TextRows) -> tuple[int, int]:
    for index, row in enumerate(rows, start=1):
        if len(row) != len(rows[0]):
            raise InputError(f"row {index} has {len(row)} entries, but row 1 has {len(rows[0])}")
    return len(rows), len(rows[0]) if rows else 0


def _combined(a: str, operator: str, b: str) -> str:
    """Zeros and ones are dropped, which keeps the entries short and the zeros exact."""
    if operator == "+":
        return b if a == "0" else a if b == "0" else f"{a} + ({b})"
    if operator == "*" and "0" in (a, b):
        return "0"
    return a if b == "1" else b if (a, operator) == ("1", "*") else f"({a}){operator}({b})"


def _entrywise(a: TextRows, operator: str, b: TextRows) -> TextRows:
    if _shape(a) == (1, 1):
        a = [a[0] * len(row) for row in b]
    elif _shape(b) == (1, 1):
        b = [b[0] * len(row) for row in a]
    if _shape(a) != _shape(b):
        raise InputError("combines a {} × {} matrix with a {} × {} one; make them equal".format(*_shape(a), *_shape(b)))
    return _limited([[_combined(x, operator, y) for x, y in zip(*rows)] for rows in zip(_limited(a), _limited(b))])


def _matrix_product(a: TextRows, b: TextRows) -> TextRows:
    if _shape(a)[1] != _shape(b)[0]:
        raise InputError(
            "multiplies a {} × {} matrix by a {} × {} one; check their sizes".format(*_shape(a), *_shape(b))
        )
    _require_size(len(a) * len(b) * _shape(b)[1] / 10)

    def dot(row: list[str], column: tuple[str, ...]) -> str:
        return reduce(lambda total, term: _combined(total, "+", term), map(_combined, row, "*" * len(row), column), "0")

    return _limited([_limited([[dot(row, column) for column in zip(*b)]])[0] for row in a])


def _call(name: str, arguments: list[TextRows]) -> TextRows:
    if name == "horzcat" or (not name and len(arguments) == 1):
        return _side_by_side(arguments)
    if name == "blkdiag":
        widths = [_shape(block)[1] for block in arguments]
        _require_size(sum(widths) * sum(map(len, arguments)))
        return [
            ["0"] * sum(widths[:i]) + row + ["0"] * sum(widths[i + 1 :])
            for i, block in enumerate(arguments)
            for row in block
        ]
    if name == "diag" and len(arguments) <= 2 and 1 in _shape(arguments[0]):
        entries = [entry for row in arguments[0] for entry in row]
        (offset,) = _whole_numbers(name, arguments[1:]) or [0]
        size = len(entries) + abs(offset)
        _require_size(size * size)
        return [[entries[min(i, j)] if j - i == offset else "0" for j in range(size)] for i in range(size)]
    if name in ("eye", "zeros", "ones") and len(sizes := _whole_numbers(name, arguments)) in (1, 2):
        height, width = sizes[0], sizes[-1]
        _require_size(max(height, 1) * max(width, 1))
        return [[str(int(name == "ones" or (name == "eye" and i == j))) for j in range(width)] for i in range(height)]
    raise InputError(f"cannot use {name}(…) like this; write it as in zeros(2,3), eye(2) or diag([1 2])")


def _whole_numbers(name: str, arguments: list[TextRows]) -> list[int]:
    entries = [entry for argument in arguments for row in argument for entry in row]
    if len(entries) > (1 if name == "diag" else 2) or not all(re.fullmatch(r"-?[0-9]{1,6}", x) for x in entries):
        raise InputError(f"{name} needs its sizes as whole numbers, as in zeros(2,3) or diag([1 2],1)")
    return [int(entry) for entry in entries]

"""The convex hull of vertex plants, as one plant over a box of parameters."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from ..proof.expression_matrix import ExpressionMatrix
from ..runtime.expression import Tree
from .parameters import Tolerance, between

Vertex = Mapping[str, ExpressionMatrix]


def convex_hull(vertices: Sequence[Vertex]) -> tuple[dict[str, ExpressionMatrix], dict[str, Tolerance]]:
    """Matrices that cover exactly the hull as some new parameters run from 0 to 1, and those parameters.

    `vertex3` is how far the plant has moved towards the third vertex. The nominal plant is the mean of the vertices.
    """
    points = [[tree for name in sorted(vertex) for tree in vertex[name].trees] for vertex in vertices]
    if edges := _edges_of_a_box(points):
        origin, *ends = edges
        parameters = {f"vertex{end + 1}": between(0.0, 0.5, 1.0) for end in ends}
        blended = list(points[origin])
        for name, end in zip(parameters, ends):
            blended = [
                entry if start == stop else ("+", entry, ("*", name, ("-", stop, start)))
                for entry, start, stop in zip(blended, points[origin], points[end])
            ]
    else:
        distinct = [index for index, point in enumerate(points) if point not in points[:index]]
        parameters, blended = {}, points[0]
        for count, index in enumerate(distinct[1:], start=2):
            parameters[name := f"vertex{index + 1}"] = between(0.0, 1 / count, 1.0)
            blended = [
                entry if entry == stop else ("+", ("*", ("-", 1.0, name), entry), ("*", name, stop))
                for entry, stop in zip(blended, points[index])
            ]
    rest = iter(blended)
    shapes = {name: vertices[0][name] for name in sorted(vertices[0])}
    return {name: ExpressionMatrix([next(rest) for _ in M.trees], M.shape) for name, M in shapes.items()}, parameters


def _edges_of_a_box(points: list[list[Tree]]) -> list[int] | None:
    """One corner and its neighbours, if the points are exactly the corners of a box, which may be slanted.

    Then n parameters do for 2ⁿ vertices, where any other hull needs one for each vertex but the first.
    """
    if not all(isinstance(entry, float) for point in points for entry in point):
        return None
    places = {tuple(map(Fraction, point)): index for index, point in enumerate(points)}  # type: ignore[arg-type]
    origin, *others = sorted(places)
    edges, reached = [places[origin]], {origin}
    for point in others:  # in this order, the first corner that is not reached yet is a neighbour
        if point not in reached:
            edges.append(places[point])
            reached |= {tuple(c + p - o for c, p, o in zip(corner, point, origin)) for corner in reached}
            if not reached <= places.keys():
                return None
    return edges

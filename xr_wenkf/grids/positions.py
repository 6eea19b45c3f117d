"""Choose a field's 2-D positions, where several sets lie on its dimensions."""

import itertools
import re
from collections.abc import Hashable

from xr_wenkf.grids.meshes import NoGridError
from xr_wenkf.metadata.coordinates import same_positions
from xr_wenkf.metadata.dimensions import Dimensions
from xr_wenkf.metadata.roles import AXIS_OF
from xr_wenkf.models.description import look_up

Pair = tuple[Hashable, Hashable]  # the names of x and y, or of longitude and latitude

_STEM = re.compile(r"(nav_|geo|grid_|x)?(lon(gitude|g)?|lat(itude)?)|glam|gphi|^[xy]")
_CENTRES = "t", "rho", "m", "mass", "center", "centre"


def surface_dims(dimensions: Dimensions, name: Hashable) -> tuple[Hashable, ...]:
    """The dimensions of a coordinate, without the time of a moving grid."""
    dims = dimensions.dims_of(name)
    if len(dims) == 3:
        return tuple(dim for dim in dims if dimensions.role_of_dim(dim) != "time")[-2:]
    return dims


def choose_positions(dimensions: Dimensions, name: Hashable) -> Pair | None:
    """The 2-D coordinates of a variable, whatever their order in the Dataset."""
    ranks = {pair: _rank(dimensions, name, pair) for pair in _list_pairs(dimensions, name)}
    best = [pair for pair, rank in ranks.items() if rank == max(ranks.values())]
    if not all(_coincide(dimensions, best[0], pair) for pair in best[1:]):
        x, y = best[0]
        raise NoGridError(
            f"each of {best} could be its positions, and nothing says which. Give {name!r} an "
            f"attribute such as coordinates='{x} {y}', or an entry in a description's "
            f"[staggering]. To put all fields on one set, use label(x={x!r}, y={y!r}), or --x "
            "and --y."
        )
    return best[0] if best else None


def _list_pairs(dimensions: Dimensions, name: Hashable) -> list[Pair]:
    """Each x with each y, among the 2-D coordinates on the dimensions of a variable."""
    fitting: dict[str, list[Hashable]] = {"x": [], "y": []}
    for other in sorted(dimensions.roles, key=str):
        dims = surface_dims(dimensions, other)
        axis = AXIS_OF.get(dimensions.roles[other])
        fits = len(dims) == 2 and set(dims) <= set(dimensions.dims_of(name))
        if axis and fits and all(dimensions.role_of_dim(dim) != "time" for dim in dims):
            fitting[axis].append(other)
    return [
        (x, y)
        for x, y in itertools.product(fitting["x"], fitting["y"])
        if set(dimensions.dims_of(x)) == set(dimensions.dims_of(y))
    ]


def _rank(dimensions: Dimensions, name: Hashable, pair: Pair) -> tuple[int, ...]:
    """The evidence that a pair holds the positions of a variable, the strongest first."""
    variable = dimensions.dataset.variables[name]
    listed = variable.encoding.get("coordinates") or variable.attrs.get("coordinates")
    labelled = [*dimensions.labels.get("x", ()), *dimensions.labels.get("y", ())]
    described = look_up(name, dimensions.model.staggering) or ()
    in_degrees = [dimensions.roles[other] in ("longitude", "latitude") for other in pair]
    point, point_of_y = map(_point_of, pair)
    return (
        len(set(pair) & set(labelled)),
        in_degrees[0] == in_degrees[1],
        len(set(pair) & set(str(listed).split())),
        len(set(pair) & set(described)),
        point == point_of_y,
        in_degrees[0],
        point in ("u", "v") and point == str(name).lower(),  # u lies at lon_u
        point in _CENTRES,
        not point,
    )


def _point_of(name: Hashable) -> str:
    """The point of a cell that a coordinate is named for: "t" for TLON, "" for nav_lon."""
    return _STEM.sub("", str(name).lower(), count=1).strip("_")


def _coincide(dimensions: Dimensions, one: Pair, other: Pair) -> bool:
    for first, second in zip(one, other, strict=True):
        ours, theirs = dimensions.single(first), dimensions.single(second)
        if ours.dims != theirs.dims or not same_positions(ours.values, theirs.values):
            return False
    return True

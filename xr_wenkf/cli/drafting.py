"""What `inspect` says of a model's description, and the draft of one for an unknown model."""

import contextlib
import json
import re
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path

import xarray as xr

from xr_wenkf.grids.ensemble import Ensemble
from xr_wenkf.grids.layout import as_text
from xr_wenkf.io.members.sources import Source
from xr_wenkf.laws.selection import is_left_alone, list_derived
from xr_wenkf.metadata.roles import VERTICAL
from xr_wenkf.models.parsing import VERSION
from xr_wenkf.observations.quantities.described import described_quantities

_EXAMPLES = """
# [levels]
# depth = "cumsum(thickness) - thickness / 2"

# [observed]
# air_temperature = "theta * (pressure / 1e5) ** (2 / 7)"

# [derived]
# density = "1027 - 0.2 * temperature"

# [bounds]
# thickness = [0, inf]

# [sums]
# thickness = { follows = "sea_level" }"""


def describe_model(ensemble: Ensemble) -> str:
    """The description that was chosen, and what it makes of these files."""
    model, names = ensemble.model, ensemble.layout.variables
    derived = list_derived(ensemble)
    left = [name for name in names if name not in derived and is_left_alone(ensemble, name, ())]
    lists: dict[str, Iterable[Hashable]] = {
        "analysed": [name for name in names if name not in (*derived, *left)],
        "derived": list(derived),
        "left alone": left,
        "observable": [name for name, *_ in described_quantities(ensemble)],
    }
    rows = [("model", f"{model.name or 'described'}; --draft prints its description")]
    rows += [(label, ", ".join(map(str, listed))) for label, listed in lists.items() if listed]
    return as_text("Description", rows)


def draft_description(dataset: xr.Dataset, first_file: Path) -> str:
    """A description that fits the files as far as they show, with examples for the rest."""
    with contextlib.closing(Source(first_file)) as source:
        groups = source.groups()
        group = max(groups, key=lambda name: groups[name].nbytes)
        raw = groups[group]
        unnamed = [dim for dim in raw.dims if str(dim).startswith("phony_dim_")]
        dims = {dim: f"dim{n}_of_{raw.sizes[dim]}" for n, dim in enumerate(unnamed, 1)}
        lines = ["# A draft, to check line by line. See the manual's page 'Describe your model'."]
        lines += [f"version = {VERSION}", 'name = "My model"']
        others = ", ".join(_quote(name) for name in groups if name not in ("", group))
        if group:
            hint = f"  # add any that holds positions or state, of {others}" if others else ""
            lines.append(f"groups = [{_quote(group)}]{hint}")
        ensemble = Ensemble(raw.rename_dims(dims) if group or dims else dataset)
        lines += _draft_state(ensemble, dataset)
        if dims:
            lines += _draft_dimensions(ensemble.dataset)
        lines += ["", "[grid]", *_draft_grid(ensemble)]
    return "\n".join([*lines, _EXAMPLES])


def _quote(text: Hashable) -> str:
    return json.dumps(str(text), ensure_ascii=False).replace("\x7f", "\\u007f")


def _pattern(names: Iterable[Hashable]) -> str:
    return _quote("|".join(re.sub(r"[.^$*+?{}\[\]\\|()]", r"\\\g<0>", str(name)) for name in names))


def _list_fields(ensemble: Ensemble) -> list[Hashable]:
    variables = ensemble.dataset.data_vars.variables
    return [
        name
        for name, variable in variables.items()
        if variable.dtype.kind == "f"
        and name not in ensemble.roles
        and ensemble.member in (None, *variable.dims)
        and any(variable.sizes[dim] > 1 for dim in ensemble.dims_of(name))
    ]


def _draft_state(ensemble: Ensemble, dataset: xr.Dataset) -> Iterator[str]:
    member = Ensemble(dataset).member
    static = [
        name for name, variable in dataset.variables.items() if member not in (None, *variable.dims)
    ]
    if fields := [name for name in _list_fields(ensemble) if name not in static]:
        yield "# What the model starts from. Take out tendencies and what it derives."
        yield f"state = [{', '.join(_pattern([name]) for name in fields)}]"


def _draft_dimensions(dataset: xr.Dataset) -> Iterator[str]:
    yield from ("", "[dimensions]  # the file has no names for them")
    shapes: dict[tuple[Hashable, ...], list[Hashable]] = {}
    for name, variable in dataset.variables.items():
        shapes.setdefault(variable.dims, []).append(name)
    for dims in filter(None, shapes):
        yield f"{_pattern(shapes[dims])} = [{', '.join(map(_quote, dims))}]"


def _draft_grid(ensemble: Ensemble) -> Iterator[str]:
    """The roles that were detected, and guesses for the others, as comments."""
    dataset = ensemble.dataset
    fields = _list_fields(ensemble)
    for key in ("longitude", "latitude"):
        if names := [name for name, role in ensemble.roles.items() if role == key]:
            yield f"{key} = {_pattern(names)}"
        else:
            yield f'# {key} = "the variable that holds it"'
    dims = list(dict.fromkeys(dim for name in fields for dim in ensemble.dims_of(name)))
    roles = {dim: ensemble.role_of_dim(dim) for dim in dims}
    unknown = [dim for dim in dims if not roles[dim] and dataset.sizes[dim] > 1]
    for key, kinds in {"x": {"x"}, "y": {"y"}, "level": VERTICAL}.items():
        if axis_dims := [dim for dim in dims if roles[dim] in kinds]:
            yield f"{key} = {_pattern(axis_dims)}"
        elif unknown:
            yield f"# {key} = one of {', '.join(map(_quote, unknown))}"

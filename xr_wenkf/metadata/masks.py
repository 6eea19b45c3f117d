"""Which mask variable belongs to a field."""

from collections.abc import Hashable

import xarray as xr

from xr_wenkf.metadata.labels import Labels
from xr_wenkf.metadata.roles import is_mask


def is_labelled(labels: Labels, mask: Hashable) -> bool:
    """Whether the user named this mask. A detected one is used only if the data agree."""
    return mask in labels.get("mask", ()) or mask in labels.get("mask_of", {}).values()


def mask_names(dataset: xr.Dataset, labels: Labels) -> list[Hashable]:
    """The labelled masks, or without labels the variables that look like masks."""
    if "mask" in labels or "mask_of" in labels:
        named = [*labels.get("mask", ()), *labels.get("mask_of", {}).values()]
        return [name for name in dict.fromkeys(named) if name in dataset.variables]
    arrays = {n: v for n, v in dataset.variables.items() if v.ndim and v.dtype.kind in "biuf"}
    return [name for name, variable in arrays.items() if is_mask(name, variable.attrs)]


def mask_name(
    dataset: xr.Dataset,
    labels: Labels,
    masks: list[Hashable],
    name: Hashable,
    grid_dims: tuple[Hashable, ...],
) -> Hashable | None:
    """The mask that fits the dimensions of a variable best."""
    variable = dataset.variables[name]
    if (chosen := labels.get("mask_of", {}).get(name)) in masks:
        return chosen
    if "mask_of" in labels:
        masks = [mask for mask in masks if mask in labels.get("mask", ())]
    linked = str(variable.attrs.get("ancillary_variables", "")).split()
    point = str(name)[0].lower() if str(name)[0].lower() in "uv" else "t"

    def fit(mask: Hashable) -> tuple[int, ...]:
        dims = set(dataset.variables[mask].dims)
        words = str(mask).lower().split("_")
        paired = str(name).lower() in words or words == [f"{point}mask"]
        shared = len(dims & set(variable.dims))
        return mask in linked, paired, shared, shared - len(dims)

    fitting = [mask for mask in masks if set(grid_dims[-2:]) <= set(dataset.variables[mask].dims)]
    best = [mask for mask in fitting if fit(mask) == max(map(fit, fitting))]
    if len(best) > 1 and is_labelled(labels, best[0]):
        raise ValueError(
            f"Each of {best} could be the mask of {name!r}. "
            f"Pair them with ds.wenkf.label(mask={{{name!r}: {best[0]!r}}})."
        )
    return best[0] if best else None

"""The command `inspect`."""

import contextlib
import json
from pathlib import Path

import xarray as xr

from xr_wenkf.calls import as_ensemble, place_observations
from xr_wenkf.cli.drafting import describe_model, draft_description
from xr_wenkf.cli.inputs import list_member_files, open_forecast, read_sets
from xr_wenkf.cli.review import format_table
from xr_wenkf.cli.settings import READING, Settings
from xr_wenkf.cycling.carry_file import is_carry_file, open_carry
from xr_wenkf.diagnostics.cycles import history_rows
from xr_wenkf.diagnostics.innovations import build_table
from xr_wenkf.diagnostics.matches import describe_matches, describe_table, name_set
from xr_wenkf.io.formats import is_zarr
from xr_wenkf.io.members.opening import FIRST_MEMBER, GROUPS
from xr_wenkf.io.members.sources import Source
from xr_wenkf.io.netcdf import group_names
from xr_wenkf.io.observations import ioda
from xr_wenkf.io.observations.opening import is_binary, open_observations
from xr_wenkf.io.products import description as products
from xr_wenkf.metadata.dimensions import member_dimension
from xr_wenkf.models.library import UNKNOWN, description_of, recognize
from xr_wenkf.observations.sets import Observations


def inspect(settings: Settings) -> None:
    """Print an ensemble's layout and how observations match it, or describe another file.

    That may be a file of observations or a carry file.
    """
    files = list_member_files(settings)
    if is_carry_file(files[0]):
        with open_carry(files[0]) as carry:
            print(f"A carry file at cycle {carry.state.cycles}. Its latest cycles:")
            print(format_table(history_rows(carry.history)))
        return
    if not settings["observations"] and _are_observations(files, settings):
        print("No ensemble dimension was found, so this is read as observations.")
        reading = {name: settings.get(name) for name in READING}
        print(describe_table(open_observations(files, **reading)))
        return
    with open_forecast(files, settings) as ensemble:
        model = description_of(ensemble)
        first = Path(json.loads(ensemble.encoding[FIRST_MEMBER])[0][0])
        draft = model.text or draft_description(ensemble, first)
        if settings["draft"]:
            print(draft.rstrip())
            return
        try:
            _print_layout(ensemble, first, settings)
        finally:  # a draft is most needed where the grid is not found
            if model is UNKNOWN:
                print(f"No shipped model fits. To describe yours, edit this for --model:\n{draft}")


def _print_layout(dataset: xr.Dataset, first: Path, settings: Settings) -> None:
    is_described = description_of(dataset) is not UNKNOWN  # and so even one file is a state
    ensemble = as_ensemble(dataset, single=is_described, gridless=False)
    print(ensemble.layout)
    if is_described:
        print(describe_model(ensemble))
    read = dataset.encoding[GROUPS]
    if groups := [name for name in group_names(first) if name.strip("/") not in read]:
        print(f"groups, which are copied and not analysed: {', '.join(groups)}")
    if observations := read_sets(settings)[1]:
        _print_matches(dataset, observations, is_described)


def _print_matches(dataset: xr.Dataset, sets: list[Observations], single: bool) -> None:
    """Print how each set matches the model. A set that is refused does not hide the others."""
    placements, refusals = [], []
    for observations in sets:
        try:
            placements += place_observations(dataset, observations, None, single=single)[1]
        except ValueError as problem:
            refusals.append(f"{name_set(observations)}: {problem}")
    if placements:
        table = build_table(placements, members=False).compute()
        print(*describe_matches(placements, table), sep="\n")
    if refusals:
        raise ValueError(" ".join(refusals))


def _are_observations(files: list[Path], settings: Settings) -> bool:
    """Whether files are observations: text, a product, CF points, or one without members."""
    if settings["label"] or settings["draft"] or {"grid", "model"} & set(settings):
        return False
    if files[0].is_dir() and not is_zarr(files[0]):
        return False
    if not is_binary(files[0]) or ioda.recognises(group_names(files[0])):
        return True
    with contextlib.closing(Source(files[0])) as source:
        first = source.groups()[""]
        if products.recognize(first) or "featureType" in first.attrs:
            return True
        is_alone = len(files) == 1 and member_dimension(first) is None
        return is_alone and recognize(source.names()) is UNKNOWN

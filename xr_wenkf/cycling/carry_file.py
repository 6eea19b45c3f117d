"""Read and write a Carry as a NetCDF 4 file, in format version 1.

The root group is the history, which users open with xarray. The group `state` holds:

- `json`: UTF-8 text with the estimates before and after the last analysis, a sample of each grid's
  coordinates, and perhaps a checksum of each member of the last analysis;
- `fingerprints`: a hash of each cycle's last member;
- `increments0` and so on: one for each variable that `json` lists.

Each increment has a CRC-32 in `json`, and the group's attribute `checksum` covers the rest. Tuples
are stored as lists, so a new field goes last and needs a default.
"""

import contextlib
import json
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_wenkf.analysis.model_error.levels import NoiseLevel
from xr_wenkf.analysis.model_error.runaway import SpreadHistory
from xr_wenkf.analysis.state import Clock, CycleState
from xr_wenkf.calibration.inflation import Inflation
from xr_wenkf.calibration.learning.carried import CarriedEstimates, Estimate
from xr_wenkf.calibration.learning.floor import InnovationFloor
from xr_wenkf.cycling.carry import Carry
from xr_wenkf.cycling.history import VARIABLE, list_records
from xr_wenkf.cycling.recognition import GridSignature
from xr_wenkf.io.files import open_file
from xr_wenkf.numerics.arrays import Array

if TYPE_CHECKING:
    import netCDF4

ATTRIBUTE, VERSION = "wenkf_carry_version", 1
MOST_RECORDS = 1000
_GROUP = "state"
_ESTIMATES = "radii", "errors", "biases", "persistence"
_UNREADABLE = OSError, RuntimeError, ValueError, KeyError, IndexError, TypeError, AttributeError

Json = Any


def write_carry(carry: Carry, path: Path) -> None:
    """Write a new file at `path`. Only one increment of one variable is read at a time."""
    import netCDF4

    carry = replace(carry, records=carry.records[-MOST_RECORDS:])
    history = carry.tabulate()
    history.attrs = {"title": "What xr-wenkf carries between cycles", ATTRIBUTE: np.int32(VERSION)}
    history.to_netcdf(path, engine="netcdf4", encoding={VARIABLE: {"dtype": "S1"}})
    fingerprints = np.array([record.fingerprint for record in carry.records], "<i8")
    with netCDF4.Dataset(path, "a") as file:
        group = file.createGroup(_GROUP)
        listed: list[Json] = []

        def create(name: str, dtype: str, shape: tuple[int, ...]) -> "netCDF4.Variable":
            dims = [group.createDimension(f"{name}_{n}", size) for n, size in enumerate(shape)]
            return group.createVariable(name, dtype, dims, fill_value=False)

        for name, by_cycle in carry.state.increments.items():
            if not by_cycle:
                continue
            like = next(iter(by_cycle.values()))
            stored = create(f"increments{len(listed)}", "f4", (len(by_cycle), *like.shape))
            sums = []
            for slot, increment in enumerate(by_cycle.values()):
                stored[slot] = values = increment.transpose(*like.dims).values
                sums.append(_checksum(values))
            dims = list(map(str, like.dims))
            listed.append({"name": name, "dims": dims, "cycles": list(by_cycle), "checksums": sums})
        state = {
            "memory": _describe_state(carry.state),
            "before": _describe_state(carry.before),
            "footprints": {
                name: signature._asdict() for name, signature in carry.signatures.items()
            },
            "calendar": carry.calendar,
            "radius_units": carry.radius_units,
            "increments": listed,
            "analysis_checksums": carry.analysis_checksums,
        }
        text = np.frombuffer(json.dumps(state, separators=(",", ":")).encode(), "u1")
        create("json", "u1", text.shape)[:] = text
        create("fingerprints", "i8", fingerprints.shape)[:] = fingerprints
        group.checksum = str(_checksum(text, fingerprints, *_list_columns(history)))


@contextlib.contextmanager
def open_carry(path: Path) -> Iterator[Carry]:
    """The Carry in a file, after a check of all of it; or a new one if there is no such file.

    Its increments are read when they are needed, so use them before the context ends.
    """
    if not path.exists():
        yield Carry()
        return
    history = _read_history(path)
    with contextlib.ExitStack() as stack:
        try:
            carry = _read_group(history, stack.enter_context(open_file(path, _GROUP)))
        except _UNREADABLE as problem:
            raise _damaged(path, problem) from None
        yield carry


def is_carry_file(path: Path) -> bool:
    """Whether a file says that it is a carry file, of any version."""
    import netCDF4

    with contextlib.suppress(OSError, RuntimeError), netCDF4.Dataset(path) as file:
        return ATTRIBUTE in file.ncattrs()
    return False


def load_carry(path: Path) -> Carry:
    """The Carry of `open_carry`, with its increments in memory."""
    with open_carry(path) as carry:
        loaded = {
            name: {cycle: values.compute() for cycle, values in by_cycle.items()}
            for name, by_cycle in carry.state.increments.items()
        }
    return replace(carry, state=replace(carry.state, increments=loaded))


def _read_history(path: Path) -> xr.Dataset:
    if path.is_dir():
        raise IsADirectoryError(f"The carry file {path} is a directory. Name a file, as carry.nc.")
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_times=False) as opened:
            version = opened.attrs.get(ATTRIBUTE)
            history = opened.load() if str(version) == str(VERSION) else None
    except _UNREADABLE as problem:
        raise _damaged(path, problem) from None
    if version is None:
        raise ValueError(f"{path} is no carry file, and was left as it is. Name a new file.")
    if history is None:
        raise ValueError(
            f"The carry file {path} has format version {version}, and this release reads version "
            f"{VERSION}. Upgrade xr-wenkf."
        )
    return history


def _damaged(path: Path, problem: Exception) -> Exception:
    if isinstance(problem, PermissionError):
        return problem
    cause = getattr(problem, "strerror", None) or str(problem).rstrip(".")
    return ValueError(
        f"The carry file {path} is damaged, truncated or no carry file ({cause}). Restore a copy, "
        "or delete it: the cycle then learns anew."
    )


def _read_group(history: xr.Dataset, group: xr.Dataset) -> Carry:
    text, fingerprints = group["json"].values, group["fingerprints"].values
    if group.attrs["checksum"] != str(_checksum(text, fingerprints, *_list_columns(history))):
        raise ValueError("the checksum of its history and its estimates does not match")
    state = json.loads(text.tobytes())
    increments = {}
    for number, entry in enumerate(state["increments"]):
        array = group[f"increments{number}"]
        stored = array.rename(dict(zip(array.dims[1:], entry["dims"], strict=True))).variable
        slots = [stored[slot] for slot in range(len(entry["cycles"]))]
        if [_checksum(slot.values) for slot in slots] != entry["checksums"]:
            raise ValueError(f"the checksum of the increments of {entry['name']!r} does not match")
        increments[entry["name"]] = dict(zip(entry["cycles"], slots, strict=True))
    return Carry(
        state=replace(_read_state(state["memory"]), increments=increments),
        before=_read_state(state["before"]),
        records=tuple(list_records(history, fingerprints)),
        signatures={name: GridSignature(**fields) for name, fields in state["footprints"].items()},
        calendar=state["calendar"],
        radius_units=state["radius_units"],
        analysis_checksums=tuple(state.get("analysis_checksums", ())),
    )


def _describe_state(state: CycleState) -> Json:
    learnt = state.learnt
    return {
        "cycles": state.cycles,
        "clock": state.clock,
        "noise": state.noise,
        "baselines": state.floors,
        "spreads": state.spreads,
        "inflations": {
            part: (inflation.factor, inflation.variance)
            for part, inflation in learnt.inflations.items()
        },
        "innovations": [
            (name, list(by_place.items())) for name, by_place in learnt.innovations.items()
        ],
        **{kind: list(getattr(learnt, kind).items()) for kind in _ESTIMATES},
    }


def _read_state(stored: Json) -> CycleState:
    inflations = {part: Inflation(*fields) for part, fields in stored["inflations"].items()}
    estimates = {
        kind: {tuple(name): Estimate(*fields) for name, fields in stored[kind]}
        for kind in _ESTIMATES
    }
    innovations = {tuple(name): dict(pairs) for name, pairs in stored["innovations"]}
    noise = {name: NoiseLevel(*fields) for name, fields in stored["noise"].items()}
    floors = {name: InnovationFloor(*fields) for name, fields in stored["baselines"].items()}
    spreads = {name: SpreadHistory(*fields) for name, fields in stored["spreads"].items()}
    learnt = CarriedEstimates(inflations, **estimates, innovations=innovations)
    return CycleState(
        cycles=stored["cycles"],
        clock=Clock(*stored["clock"]),
        learnt=learnt,
        noise=noise,
        floors=floors,
        spreads=spreads,
    )


def _list_columns(history: xr.Dataset) -> Iterator[Array]:
    for name in sorted(history.variables, key=str):
        values = history.variables[name].values
        if name == VARIABLE:
            yield np.frombuffer("\n".join(values.tolist()).encode(), "u1")
        else:  # NaN has many bit patterns
            yield np.nan_to_num(values.astype(float), nan=-1.0)


def _checksum(*arrays: Array) -> int:
    total = 0
    for array in arrays:
        total = zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data, total)
    return total

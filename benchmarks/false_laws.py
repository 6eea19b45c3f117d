"""How often a law is found that is not there, and how often a true floor is missed.

    python -m benchmarks.false_laws DIRECTORY

Each ensemble is tried as it is, rounded in steps from a thousandth of its range to half of it, and
packed in 8 and 16 bits. The variables lose their names and attributes, so that only the search can
speak for a law. The real ones are the NetCDF files with members under DIRECTORY. A floor at the
zero of a variable that is named as an amount is true, and any other law is counted as false.
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr

from tests.ensembles import points, smooth
from xr_wenkf.analysis.planning.build import make_plan
from xr_wenkf.calls import prepare
from xr_wenkf.laws.search import find_laws
from xr_wenkf.metadata.ranges import find_physical_range

MEMBER_DIMS = {"member", "realization", "number"}
STEPS = 1e-3, 1e-2, 0.03, 0.1, 0.2, 0.5
# None of these has a bound that its values reach.
SHAPES = {
    "normal": lambda wave: wave,
    "kelvins": lambda wave: 280 + wave,
    "just positive": lambda wave: wave - wave.min() + 0.1,
    "skewed": lambda wave: wave + 0.05 * wave**3 + 0.2 * wave**2,
    "layered": lambda wave: (wave + 5) * np.logspace(0, -2, wave.shape[1])[:, None, None] + 2,
    "coast": lambda wave: np.where(np.arange(wave.shape[-1]) < 4, 0, wave + 6),
}


def search(arrays):
    """The laws of some arrays, which are (member, level, y, x)."""
    dims = "member", "level", "y", "x"
    state = xr.Dataset(
        {f"field{n}": (dims, values, {"units": "J"}) for n, values in enumerate(arrays)}
    )
    state = state.assign_coords({dim: np.arange(float(state.sizes[dim])) for dim in dims[1:]})
    data = points("field0", [float(np.nanmean(arrays[0]))], x=[0.0], y=[0.0], level=[0.0])
    plan = make_plan(*prepare(state, data, {"error_std": 1e30, "method": "letkf"}))
    return find_laws(plan.law_scope, at_once=True)


def list_copies(arrays):
    """The arrays as they are, rounded, and packed."""
    yield arrays
    lows, spans = [np.nanmin(a) for a in arrays], [np.nanmax(a) - np.nanmin(a) for a in arrays]
    for share in STEPS:
        yield [
            np.round(a / (share * span)) * share * span
            for a, span in zip(arrays, spans, strict=True)
        ]
    for levels in (2**8 - 1, 2**16 - 1):
        yield [
            low + np.round((a - low) / span * levels) * span / levels
            for a, low, span in zip(arrays, lows, spans, strict=True)
        ]


def score(label, arrays, amounts, counts):
    """Add up the laws of all copies. `amounts` says which arrays have a floor at zero."""
    for copy in list_copies(arrays):
        laws = search(copy)
        false = [*laws.sums, *laws.caps, *laws.vanishing]
        for number, is_amount in enumerate(amounts):
            law = laws.of(f"field{number}")
            is_true = is_amount and law.floor <= np.nanmin(arrays[number]) and law.ceiling == np.inf
            if law and not is_true:
                false.append(law)
            if is_amount and np.mean(arrays[number] == 0) > 0.01:
                counts.update(floors=1, missed=law.floor != 0)
        counts.update(fields=len(copy), false=len(false))
        if false:
            print(f"  {label}: {false}")


def read_groups(path):
    """A file's variables with members, in groups of one shape, and which of them are amounts."""
    groups = {}
    for name, array in xr.load_dataset(path, decode_times=False).data_vars.items():
        members = MEMBER_DIMS & set(array.dims)
        if members and array.dtype.kind == "f" and array.ndim > 1 and array.std() > 0:
            values = array.transpose(*members, ...).values
            plane = (1, *values.shape[1:])[-2:]
            if plane[0] == 1:  # sites, which are laid on two rows
                values = values[..., : plane[1] // 2 * 2]
                plane = 2, plane[1] // 2
            is_amount = find_physical_range(name, array.attrs).floor == 0
            groups.setdefault(values.shape, []).append(
                (values.reshape(len(values), -1, *plane), is_amount)
            )
    return [list(zip(*group, strict=True)) for group in groups.values()]


def main(directory, seeds=60):
    warnings.simplefilter("ignore")
    real, made = Counter(), Counter()
    for path in sorted([*directory.glob("*.nc"), *directory.glob("real/*.nc")]):
        for arrays, amounts in read_groups(path):
            score(path.name, arrays, amounts, real)
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        shape = random.integers(2, 40), random.integers(1, 6), *random.integers(8, 70, 2)
        waves = [
            smooth(shape, 2, width=random.uniform(0.5, 10), seed=10 * seed + n)
            for n in range(len(SHAPES))
        ]
        arrays = [change(wave) for change, wave in zip(SHAPES.values(), waves, strict=True)]
        score(f"seed {seed}", arrays, [False] * len(arrays), made)
    print(f"real: {real['false']} false laws in {real['fields']} fields")
    print(f"real: {real['missed']} of {real['floors']} floors at zero were missed")
    print(f"random: {made['false']} false laws in {made['fields']} fields")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

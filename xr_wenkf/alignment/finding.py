"""Find the members' displacements, from the guide images and the observations."""

import numpy as np

from xr_wenkf.alignment.displacement import FADE, Alignment, Displacement
from xr_wenkf.alignment.features import Features, find_nearest_node
from xr_wenkf.alignment.guides import GuideImage
from xr_wenkf.alignment.holdout import validate_regions
from xr_wenkf.alignment.kernels.folds import unfold
from xr_wenkf.alignment.kernels.lattice import Lattice
from xr_wenkf.alignment.nearby import NearbyObservations
from xr_wenkf.alignment.positions import filter_positions, find_share_left
from xr_wenkf.alignment.problem import AlignmentProblem
from xr_wenkf.alignment.search import ShiftSearch
from xr_wenkf.alignment.water import flood_islets, label_parts
from xr_wenkf.numerics.arrays import Array, Lines, Mask, ramp
from xr_wenkf.observations.innovations import Innovations

# Observations are thinned in squares half a radius wide: to one in 10 cells, within these counts.
_DENSITY, _IN_A_SQUARE = 0.1, (24, 150)
_FEWEST_SITES = 6


def find_alignment(
    sets: list[Innovations], images: list[GuideImage | None], grid: Lines, has_poles: bool
) -> Alignment:
    """Register the members, filter their positions, and keep what passes the holdout test."""
    guides = [guide for guide in images if guide]
    if not (observations := NearbyObservations.of(sets, guides)):
        return Alignment("moved nothing, as no observation is usable for that")
    planes = [(guide.values, guide.wet, guide.origin.frame) for guide in guides]
    if not (features := Features.of(planes, grid)):
        return Alignment("moved nothing, as no displaced feature stands out in the members")
    guides = [
        guide.without_background(features.make_splitter(guide.origin.frame)) for guide in guides
    ]
    observations = observations.attach(guides)
    distances = features.lattice.nearest(features.distances, observations.places)
    nearby = observations[distances <= 3 * features.spread + features.radius / 4]
    squares = np.floor(nearby.places * 2 / features.radius + 1e-6).astype(int)
    most = int(np.clip(_DENSITY * (features.radius / 2) ** 2, *_IN_A_SQUARE))
    chosen = nearby.sample(squares, most)
    observations = nearby[chosen]
    if observations.sites.max(initial=0) + 1 < _FEWEST_SITES:
        return Alignment("moved nothing, as too few observations lie near the displaced features")
    wet = _find_wet_cells(guides, grid)
    problem = AlignmentProblem(features, guides, observations, flood_islets(wet, grid))
    search = ShiftSearch.of(problem)
    helped = validate_regions(problem, search, nearby, chosen)
    if not helped.any():
        return Alignment("moved nothing, as that did not help at withheld observations")
    everything = np.ones(len(observations), bool)
    offsets = filter_positions(problem, search.run(everything), everything)
    shifts, taper = _fade(problem, offsets, helped)
    used = observations[features.lattice.nearest(taper, observations.places) > 0.5]
    used = used[used.identity.argsort()]
    locked = _find_locked_cells(problem.wet, used, grid, has_poles)
    displacement = Displacement(features, shifts, land=~wet, locked=locked)
    longest = np.hypot(shifts[:, 0], shifts[:, 1]).max()
    regions = f"{helped.sum()} of {len(helped)}"
    words = f"moved features by up to {longest:.1f} cells, in {regions} regions"
    weight_left = find_share_left(used.residuals, problem.predict(offsets, used))
    return Alignment(words, displacement, used=used.identity, weight_left=weight_left)


def _find_wet_cells(guides: list[GuideImage], grid: Lines) -> Mask:
    """The reference's cells in which any guide has a value."""
    places = Lattice.of(grid).places
    wet = []
    for guide in guides:
        frame = guide.origin.frame
        at = frame.locate(places.reshape(2, -1)).reshape(places.shape)
        wet.append(Lattice.of(frame.lines).nearest(guide.wet, at))
        if wet[-1].all():
            break
    return np.any(wet, 0)


def _fade(problem: AlignmentProblem, offsets: Array, helped: Mask) -> tuple[Array, Array]:
    """The shifts to these `offsets`, tapered away from the regions `helped`; and that taper."""
    features, lattice = problem.features, problem.features.lattice
    shifts = problem.find_shifts(offsets, lattice.places)
    inside = helped[features.regions] & (features.distances == 0)
    longest = np.hypot(shifts[:, 0], shifts[:, 1])[:, inside].max()
    moved = np.hypot(*offsets.mean(0)).max()  # the features have gone this far from their regions
    end = moved + FADE * longest + 2 * lattice.steps.max()
    taper = 1 - ramp(find_nearest_node(inside, lattice)[0], moved, end)
    return unfold(np.ascontiguousarray(shifts * taper, np.float32), lattice), taper


def _find_locked_cells(wet: Mask, used: NearbyObservations, grid: Lines, has_poles: bool) -> Mask:
    """The wet cells that must not move: at a pole, and in a sea where nothing was observed."""
    locked = np.zeros_like(wet)
    if not wet.all():
        seas = label_parts(wet, grid)
        locked = wet & ~np.isin(seas, Lattice.of(grid).nearest(seas, used.places))
    if has_poles:
        locked[[0, -1]] = True
    return locked

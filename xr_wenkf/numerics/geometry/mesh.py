"""Unstructured meshes: triangulate their points, find neighbours, and locate other points."""

from functools import cached_property
from typing import Self

import numpy as np
import scipy  # its parts load at their first use
from scipy import sparse

from xr_wenkf.numerics.arrays import Array, Line, Lines
from xr_wenkf.numerics.geometry.stencil import Stencil
from xr_wenkf.numerics.geometry.triangles import barycentric, delaunay, dual, fans, tangents
from xr_wenkf.numerics.threads import thread_count

_CANDIDATES = (1, 3, 12, 48)  # triangles to try for a point, by the distance of their centroids
# How far a barycentric weight may be below zero: inside the mesh, and beside a coast.
_ROUNDING, _FARTHEST = 1e-6, 2.0
_SAMPLED_POINTS = 2000
_POINTS_AT_ONCE = 2**15


class Mesh:
    """The points (point, component) of a mesh, on a plane or in km on the sphere.

    Either they are the corners of `polygons`, or they lie in the cells of the mesh `outline`, or
    nothing connects them. Triangles and search trees are built at first use.
    """

    def __init__(
        self,
        key: str,
        points: Array,
        polygons: Array | None = None,
        outline: "Mesh | None" = None,
        is_centres: bool = False,
    ) -> None:
        self.key, self.points, self.polygons = key, points, polygons
        self._outline, self._is_centres = outline, is_centres
        self.spherical = points.shape[1] == 3

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("tree", "_search", "links")}

    @cached_property
    def tree(self) -> "scipy.spatial.KDTree":
        """A KD-tree of the mesh's points."""
        return scipy.spatial.KDTree(self.points, balanced_tree=False)

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """For each of `points`, the distance to the nearest mesh point, and that point's index."""
        return self.tree.query(points, workers=thread_count())

    @cached_property
    def step(self) -> float:
        """The side of a square with the typical area of a cell."""
        rank = min(12, len(self.points) - 1)
        sample = self.points[:: max(len(self.points) // _SAMPLED_POINTS, 1)]
        return float(np.median(self.tree.query(sample, [rank + 1])[0]) * np.sqrt(np.pi / rank))

    @cached_property
    def is_a_line(self) -> bool:
        """Whether the points lie along one line, and so span no surface."""
        sample = self.points[:: max(len(self.points) // _SAMPLED_POINTS, 1)]
        sample = sample if self.spherical else sample - sample.mean(0)
        return len(sample) < 4 or np.linalg.matrix_rank(sample, rtol=1e-9) < sample.shape[1]

    @cached_property
    def repeats(self) -> int:
        """How many points have the same position as another."""
        nearest = self.tree.query(self.points, [2], workers=thread_count())[0]
        return int(np.count_nonzero(nearest <= 1e-12 * np.abs(self.points).max()))

    @cached_property
    def fits(self) -> bool:
        """Whether the connectivity suits the points.

        It does if cells are about as wide as the spacing of the points. Long cells, as in a
        channel, pass if all turn the same way, which cells of reordered points do not.
        """
        if self.polygons is not None:
            first, second, third = (self.points[self.polygons[:, i]] for i in range(3))
        elif (outline := self._outline) and outline.polygons is not None and self._is_centres:
            first, second, third = self.points, *outline.points[outline.polygons[:, :2].T]
        else:
            return self._outline is None or self._outline.fits
        edge, other_edge = second - first, third - first
        if np.median(np.linalg.norm(edge, axis=1)) < 2.5 * self.step:
            return True
        if self.spherical:
            turns = np.einsum("ij,ij->i", np.cross(edge, other_edge), first)
        else:
            turns = edge[:, 0] * other_edge[:, 1] - edge[:, 1] * other_edge[:, 0]
        return bool(abs(np.sign(turns).mean()) > 0.98)

    @cached_property
    def triangles(self) -> Array:
        """The triangles, as point indices (triangle, corner). None of them spans a hole."""
        outline = self._outline
        if self.polygons is not None:
            return fans(self.polygons)
        if outline and self._is_centres and outline.polygons is not None:
            return dual(outline.polygons, outline.points, self.points)
        return delaunay(self.points)

    @cached_property
    def links(self) -> sparse.csr_array:
        """A sparse matrix (point, point) that counts the triangles sharing each edge."""
        first, second = self.triangles.ravel(), np.roll(self.triangles, 1, 1).ravel()
        counts = (first != second).astype(np.int8)
        size = len(self.points)
        matrix = sparse.csr_array((counts, (first, second)), (size, size))
        return matrix + matrix.T

    @property
    def is_outermost(self) -> Array:
        """True for the points on the mesh's boundary: on an edge with fewer than two triangles."""
        degenerate = self.triangles[self.triangles[:, 1] == self.triangles[:, 2]]
        rows = np.repeat(np.arange(len(self.points)), np.diff(self.links.indptr))
        outer = np.append(rows[self.links.data == 1], degenerate)
        return np.bincount(outer, minlength=len(self.points)) > 0

    @cached_property
    def is_closed(self) -> bool:
        """Whether the mesh covers the whole sphere."""
        return self.spherical and len(self.triangles) == 2 * len(self.points) - 4

    def find_offset(
        self, cells: Array, distance: Array | float, bearing: Array | float
    ) -> tuple[Array, Array]:
        """Go `distance` from the points `cells` at `bearing`, and find the `nearest` there."""
        points = self.points[cells]
        bearing = np.asarray(bearing)[..., None]
        distance = np.asarray(distance)[..., None]
        east, north = tangents(points)
        direction = np.cos(bearing) * east + np.sin(bearing) * north
        if not self.spherical:
            return self.nearest(points + distance * direction)
        radius = np.linalg.norm(self.points[0])
        angle = distance / radius
        return self.nearest(np.cos(angle) * points + np.sin(angle) * radius * direction)

    def at(self, stencil: Stencil) -> Array:
        """The Cartesian positions that a stencil interpolates to: the inverse of `locate`."""
        points = np.einsum("pc,pcx->px", stencil.weights, self.points[stencil.columns])
        if self.spherical:
            points *= np.linalg.norm(self.points[0]) / np.linalg.norm(points, axis=1, keepdims=True)
        return points

    def locate(self, points: Array) -> tuple[Stencil, Array]:
        """Linear interpolation to any points, and which of them lie within the mesh.

        Between the outermost points and an outline, the nearest triangle is extrapolated.
        """
        columns, weights = np.zeros((len(points), 3), np.intp), np.zeros((len(points), 3))
        finite = np.flatnonzero(np.isfinite(points).all(1))
        distance, columns[finite, 0] = self.nearest(points[finite])
        columns[:, 1:] = columns[:, :1]
        weights[:, 0] = 1
        inside = np.zeros(len(points), bool)
        inside[finite] = distance <= _ROUNDING * self.step
        if len(between := finite[~inside[finite]]):
            triangles, shares = self._find_triangles(points[between])
            least = shares.min(1)
            allowed = _ROUNDING
            inside[between] = least >= -_ROUNDING
            if self._outline and not self.is_closed:
                inside[between] = self._outline.locate(points[between])[1]
                allowed = _FARTHEST
            good = least >= -allowed
            columns[between[good]], weights[between[good]] = triangles[good], shares[good]
        return Stencil(columns, weights), inside

    @cached_property
    def _search(self) -> tuple[Array, "scipy.spatial.KDTree"]:
        triangles = self.triangles[self.triangles[:, 1] != self.triangles[:, 2]]
        return triangles, scipy.spatial.KDTree(self.points[triangles].mean(1), balanced_tree=False)

    def _find_triangles(self, points: Array) -> tuple[Array, Array]:
        """The triangle that holds each point, or comes nearest to that, and its weights."""
        triangles, tree = self._search
        corners, weights = np.zeros((len(points), 3), np.intp), np.full((len(points), 3), -np.inf)
        if not len(triangles):
            return corners, weights
        for count in _CANDIDATES:
            pending = np.flatnonzero(weights.min(1) < -_ROUNDING)
            for rows in np.array_split(pending, len(pending) * count // (8 * _POINTS_AT_ONCE) + 1):
                near = triangles[tree.query(points[rows], range(1, min(count, tree.n) + 1))[1]]
                shares = barycentric(self.points[near], points[rows, None])
                best = np.arange(len(rows)), shares.min(2).argmax(1)
                corners[rows], weights[rows] = near[best], shares[best]
        return corners, weights


class MeshLine(Line):
    """The one axis of a mesh. Kernels that look for neighbours use its `mesh`."""

    mesh: Mesh

    def __new__(cls, mesh: Mesh) -> Self:
        line = super().__new__(cls, len(mesh.points), False)
        line.mesh = mesh
        return line

    def __reduce__(self) -> tuple[object, ...]:
        return MeshLine, (self.mesh,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MeshLine) and self.mesh.key == other.mesh.key

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.mesh.key)


def mesh_of(lines: Lines) -> Mesh | None:
    """The Mesh behind a grid's axes, or None for a structured grid."""
    return lines[-1].mesh if lines and isinstance(lines[-1], MeshLine) else None

"""Small meshes and cubes, as models describe them."""

import numpy as np
import xarray as xr

from xr_wenkf.grids.curvilinear import cartesian, degrees_of


def waves(points, members=10, length=4.0, seed=0):
    """Random fields (member, ...) that are the same function of position on any grid."""
    random = np.random.default_rng(seed)
    phase = points @ random.standard_normal((points.shape[-1], 200)) / length
    return np.moveaxis(
        np.cos(phase + random.uniform(0, 7, 200)) @ random.normal(0, 0.1, (200, members)), -1, 0
    )


def on_globe(lon, lat, **options):
    return waves(cartesian(np.asarray(lon), np.asarray(lat), True), length=2500, **options)


def lattice(size=20, hole=None, seed=0):
    """The corners (corner, 2) of jittered squares, and each square's four, less a `hole`."""
    y, x = np.mgrid[: size + 1, : size + 1]
    corners = np.stack([x.ravel(), y.ravel()], 1) * 1.0
    inner = ((corners > 0) & (corners < size)).all(1, keepdims=True)
    corners += inner * np.random.default_rng(seed).uniform(-0.2, 0.2, corners.shape)
    first = (y[:-1, :-1] * (size + 1) + x[:-1, :-1]).ravel()
    squares = first[:, None] + [0, 1, size + 2, size + 1]
    squares = squares if hole is None else squares[~hole(*corners[squares].mean(1).T)]
    kept, squares = np.unique(squares, return_inverse=True)
    return corners[kept], squares.reshape(-1, 4)


def described(kind, function=waves, **options):
    """A plane mesh in one of the ways that files hold it, with the field h."""
    corners, squares = lattice(**options)
    centres = corners[squares].mean(1)

    def positions(dim, points, x, y, **attrs):
        return {
            x: (dim, points[:, 0], {"axis": "X", **attrs}),
            y: (dim, points[:, 1], {"axis": "Y"}),
        }

    if kind == "bare":
        return xr.Dataset(
            {"h": (("member", "cell"), function(centres))}, positions("cell", centres, "x", "y")
        )
    if kind == "bounds":
        mesh = described("bare", function, **options)
        for number, name in enumerate("xy"):
            mesh[name].attrs["bounds"] = f"{name}_bnds"
            mesh[f"{name}_bnds"] = ("cell", "nv"), corners[squares][..., number]
        return mesh
    if kind == "mpas":
        variables = {
            "xCell": centres[:, 0],
            "yCell": centres[:, 1],
            "nEdgesOnCell": 4 + 0 * squares[:, 0],
        }
        variables |= dict.fromkeys(("lonCell", "latCell"), 0 * centres[:, 0])
        mesh = xr.Dataset({name: ("nCells", values) for name, values in variables.items()})
        mesh["verticesOnCell"] = (
            ("nCells", "maxEdges"),
            np.pad(squares + 1, ((0, 0), (0, 2)), "edge"),
        )
        mesh = mesh.assign(
            xVertex=("nVertices", corners[:, 0]), yVertex=("nVertices", corners[:, 1])
        )
        return mesh.assign(h=(("member", "nCells"), function(centres)))
    mesh = xr.Dataset(positions("node", corners, "node_x", "node_y"))
    mesh["topology"] = (), 0, {"cf_role": "mesh_topology", "node_coordinates": "node_x node_y"}
    attrs = {"cf_role": "face_node_connectivity", "start_index": 1}
    mesh["corners"] = ("four", "face"), squares.T + 1, attrs
    dim, points = {"ugrid nodes": ("node", corners), "ugrid faces": ("face", centres)}[kind]
    return mesh.assign(h=(("member", dim), function(points)))


KINDS = ["bare", "bounds", "mpas", "ugrid nodes", "ugrid faces"]


def spiral(count=1500):
    """The longitudes and latitudes of points that cover the sphere evenly."""
    index = np.arange(count) + 0.5
    return index * 137.507764 % 360, np.degrees(np.arcsin(2 * index / count - 1))


def sphere(count=1500, **options):
    lon, lat = spiral(count)
    field = ("member", "ncol"), on_globe(lon, lat, **options)
    return xr.Dataset({"t": field}, {"lon": ("ncol", lon), "lat": ("ncol", lat)})


def cube_positions(size):
    """The longitudes and latitudes (face, y, x) of an equiangular cubed sphere."""
    a, b = np.meshgrid(*[np.tan((np.arange(size) + 0.5) / size * np.pi / 2 - np.pi / 4)] * 2)
    face = np.stack([np.ones_like(a), a, b], -1)
    return degrees_of(
        np.array([way * np.roll(face, turn, -1) for way in (1, -1) for turn in range(3)])
    )


def cube(size=14, **options):
    (lon, lat), dims = cube_positions(size), ("tile", "y", "x")
    field = ("member", *dims), on_globe(lon, lat, **options)
    return xr.Dataset({"t": field}, {"lon": (dims, lon), "lat": (dims, lat)})

"""Points and cells: neighbour searches, meshes, shortest paths and interpolation."""

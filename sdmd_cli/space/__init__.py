"""Fields, axes, grids, meshes and points: types and pure functions."""

"""From grids, meshes and bare points to what a panel of the figure shows."""

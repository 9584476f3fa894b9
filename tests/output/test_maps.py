"""From meshes and bare points to pixels. A linear field has to come out exact."""

import numpy as np
import pytest
from matplotlib.path import Path as Polygon
from vtkmodules.vtkFiltersSources import vtkCellTypeSource

from sdmd_cli.output.plotting import raster
from sdmd_cli.output.plotting.on_grids import view_of_grid
from sdmd_cli.output.plotting.on_meshes import view_of_mesh
from sdmd_cli.output.plotting.views import Dots, Line
from sdmd_cli.sources.formats.vtk.library.cells import mesh_of
from sdmd_cli.space.cells import bare_points, structured_mesh, uniform_mesh
from sdmd_cli.space.clouds import cover, with_cells
from sdmd_cli.space.fields import CoordinateSource, Dimension, Field, Labels
from sdmd_cli.space.geometry import Mesh
from sdmd_cli.space.grids import Grid

SLOPE = np.array([1, 2j, 3])
RANDOM = np.random.default_rng(0)
ELL = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]


def lattice(*axes):
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes)).astype(float)


def flat(xy):
    return np.pad(np.asarray(xy, float), [(0, 0), (0, 1)])


def pixels_of(view, values):
    """The image, and its pixels' positions."""
    image = view.pixels.image(np.asarray(values)[view.points])
    shares = [(np.arange(n) + 0.5) / n for n in image.shape[::-1]]
    xy = view.low + lattice(*shares) * (view.high - view.low)
    return image, *xy.T.reshape(2, *image.shape)


def shown(mesh, values):
    view = view_of_mesh(mesh, 3000)
    return view, *pixels_of(view, values)


def covered(xy, probes, **options):
    outlines = [Polygon(xy[cell]) for cells in cover(xy, **options) for cell in cells]
    return np.any([each.contains_points(probes) for each in outlines], axis=0)


def ring(radii, count):
    z = np.outer(radii, np.exp(2j * np.pi * (np.arange(count) + 0.3) / count)).ravel()
    return np.c_[z.real, z.imag]


def outside(xy, radius=0.5):
    return xy[np.hypot(*xy.T) > radius]


SQUARE = lattice(*[np.linspace(-2, 2, 25)] * 2)
SHAKEN = SQUARE + RANDOM.uniform(-0.04, 0.04, SQUARE.shape)
COARSE = lattice(*[np.linspace(-6, 6, 19)] * 2)
WITH_A_HOLE = {
    "lattice": outside(SQUARE),
    "turned": outside(SQUARE) @ [[0.8, 0.6], [-0.6, 0.8]],
    "shaken": outside(SHAKEN),
    "random": outside(RANDOM.uniform(-2, 2, (3000, 2))),
    "graded": ring(0.5 * 1.2 ** np.arange(15), 24),
    "boundary layer": ring(0.5 + np.geomspace(1e-4, 3, 25), 40),
    "refined fourfold": np.vstack([outside(SQUARE), COARSE[abs(COARSE).max(axis=1) > 2.1]]),
}


@pytest.mark.parametrize("name", WITH_A_HOLE)
def test_no_cell_covers_the_hole_and_all_else_is_covered(name):
    xy = WITH_A_HOLE[name]
    reach = 0.85 * min(abs(xy).max(), 0.75 * np.hypot(*xy.T).max())
    hole, rest = ring([0.01, 0.2, 0.4], 16), ring(np.linspace(0.9, reach, 20), 40)
    found = covered(xy, np.vstack([hole, rest]))
    assert not found[: len(hole)].any() and found[len(hole) :].all()


def test_concave_outlines_gaps_and_single_missing_points_stay_empty():
    probes = np.array([[0.71, 0.63], [-1.01, -0.97]])
    assert covered(SHAKEN[SQUARE.min(axis=1) < 0], probes).tolist() == [False, True]
    assert covered(SQUARE[abs(SQUARE[:, 0] - 0.7) > 0.6], probes).tolist() == [False, True]
    assert covered(SQUARE[abs(SQUARE - 2 / 3).max(axis=1) > 0.1], probes).tolist() == [False, True]


def test_thinning_keeps_the_hole():
    xy = outside(RANDOM.uniform(-2, 2, (40_000, 2)))
    assert len(np.unique(cover(xy, most=1000)[0])) < 1200
    assert covered(xy, [[0.1, 0.1], [1, 1]], most=1000).tolist() == [False, True]


@pytest.mark.parametrize("code", [5, 9, 22, 23, 28, 69, 70, 10, 12, 13, 14, 15, 16, 24, 25, 42, 72])
def test_every_kind_of_cell_shows_a_linear_field_exactly(code, monkeypatch):
    monkeypatch.setattr(raster, "MAX_CROSSINGS", 300)
    source = vtkCellTypeSource(cell_type=code, blocks_dimensions=(4, 4, 3))
    source.Update()
    mesh = mesh_of(source.GetOutput(), "Node")
    view, image, x, y = shown(mesh, mesh.points @ SLOPE)
    level = mesh.points[:, 2].max() / 2
    assert view.cut == (f"z = {level:g}" if level else "")
    is_inside = np.isfinite(image)
    assert is_inside.all() or (code in (15, 16) and is_inside.mean() > 0.5)
    np.testing.assert_allclose(image[is_inside], (x + 2j * y + 3 * level)[is_inside], atol=1e-3)


def test_concave_polygons_and_polyhedra_keep_their_notch():
    faces = [[*range(6)], [*range(6, 12)]]
    faces += [[a, (a + 1) % 6, (a + 1) % 6 + 6, a + 6] for a in range(6)]
    stream = np.array([8, *(n for face in faces for n in (len(face), *face))])
    corners = np.array([(x, y, z) for z in (0, 0.5) for x, y in ELL])
    parts = np.arange(12), np.array([0, 12]), np.array([42]), "Cell"
    solid = Mesh(corners, *parts, stream, np.array([0, len(stream)]))
    for mesh in solid, uniform_mesh(flat(ELL), np.arange(6)[None], 7, "Cell"):
        view, image, x, y = shown(mesh, [7.0])
        clear = (abs(x - 1) > 1e-9) & (abs(y - 1) > 1e-9)
        np.testing.assert_allclose(image[clear], np.where((x > 1) & (y > 1), np.nan, 7)[clear])
        assert not view.cut  # one layer of cells is 2-D


def test_a_slice_takes_its_own_cells_and_misses_no_body():
    z, y, x = np.meshgrid(np.arange(9.0), [0, 1, 2, 3.0], np.arange(7.0), indexing="ij")
    mesh = structured_mesh(np.stack([x, y, z], -1), "Cell")
    values = np.arange(8 * 3 * 6.0).reshape(8, 3, 6)
    view, image, x, z = shown(mesh, values.ravel())
    assert (view.cut, view.labels) == ("y = 1.5", ("x", "z"))
    clear = (abs(x - x.round()) > 1e-9) & (abs(z - z.round()) > 1e-9)
    np.testing.assert_allclose(image[clear], values[z.astype(int), 1, x.astype(int)][clear])
    apart = mesh.connectivity.reshape(8, 3, 6, 8)[:, ::2].reshape(-1, 8)
    assert view_of_mesh(uniform_mesh(mesh.points, apart, 12, "Cell"), 100).cut == "y = 0.5"


def test_a_curved_surface_shows_its_nearer_side():
    points = lattice([0, 4], [0, 4], [0, 1])[[0, 2, 6, 4, 1, 3, 7, 5]]
    for order in [0, 1], [1, 0]:
        mesh = uniform_mesh(points, np.arange(8).reshape(2, 4)[order], 9, "Node")
        view, image, *_ = shown(mesh, points[:, 2])
        assert view.seen == "seen from +z" and np.allclose(image, 1)


def test_points_in_space_on_a_line_and_on_a_curve():
    points = lattice(range(9), range(3), range(8))
    view, image, x, z = shown(bare_points(points), points @ SLOPE)
    assert view.cut == "y = 1"
    np.testing.assert_allclose(image, x + 2j + 3 * z)
    assert "±" in view_of_mesh(bare_points(RANDOM.random((2000, 3))), 100).cut
    line = view_of_mesh(bare_points(np.outer([3.0, 1, 2], [1, 2, 0])), 100)
    assert isinstance(line, Line) and (line.labels, line.points.tolist()) == (("y",), [1, 2, 0])
    assert isinstance(view_of_mesh(bare_points(flat(ring([1], 50))), 100), Dots)
    assert len(with_cells(points).cell_types) == len(points)


def test_a_masked_point_greys_only_what_is_nearest_to_it():
    points = flat(lattice(range(5), range(5)))
    _, image, x, y = shown(bare_points(points), np.where(np.arange(25) == 12, np.nan, 1))
    distance = np.hypot(x - 2, y - 2)
    assert np.isnan(image[distance < 0.3]).all() and np.allclose(image[distance > 0.55], 1)


@pytest.mark.parametrize(("first", "count"), [(75, 36), (150, 8)], ids=["global", "date line"])
def test_longitudes_wrap_without_streaks(first, count):
    lon, lat = np.meshgrid(first + 10.0 * np.arange(count), np.linspace(-40, 40, 9))
    lon = (lon + lat / 8 + 180) % 360 - 180
    about = Dimension("a", "degrees_east"), Dimension("b", "degrees_north")
    labels = Labels(coordinates=tuple(CoordinateSource(each, "", "", (0, 1)) for each in about))
    grid = Grid.of(Field("u", lon.shape, lon.shape, labels=labels))
    view = view_of_grid(grid, lambda source: {"a": lon, "b": lat}[source.about.name], 3000)
    image, x, _ = pixels_of(view, np.exp(1j * np.radians(lon)).ravel())
    known = np.isfinite(image)
    assert known.mean() > (0.99 if count == 36 else 0.8) and view.labels == ("a (°E)", "b (°N)")
    np.testing.assert_allclose(image[known], np.exp(1j * np.radians(x))[known], atol=0.01)


def test_dense_points_are_not_taken_for_a_coarse_lattice():
    """Each coordinate is within rounding of the next, but for a few gaps."""
    along = np.linspace(0, 1, 400_000)
    along = along[along * 10 % 1 > 0.01]
    xy = np.c_[along, RANDOM.permutation(along)]
    assert sum(map(len, cover(xy, most=2000))) > 2000


def test_no_pixel_falls_between_two_cells():
    """The diagonal runs through the pixels' centres, and the triangles go along it both ways."""
    points = flat([(0, 0), (1, 0), (1, 1), (0, 1)])
    mesh = uniform_mesh(points, np.array([[0, 1, 2], [0, 2, 3]]), 5, "Node")
    assert view_of_mesh(mesh, 200**2).pixels.inside.all()

"""Interpolation, sizes and features on meshes, against closed forms; and what `Fields` refuses."""

import numpy as np
import pytest
import pyvista
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import jnll
from benchmarks.field_cases import grid
from jnll.data.fields.cells import TYPES, Cells
from jnll.data.fields.mesh import Mesh
from jnll.data.fields.places import Sites
from tests.fields.shapes import CELLS, NODES, quadrilaterals
from tests.support import in_runs


def feature(text, fields):
    return in_runs(text, f=fields)


@pytest.mark.parametrize("kind", TYPES)
def test_each_type_of_cell_has_the_size_that_vtk_finds(kind):
    cell = pyvista.examples.cells.generate_cell_blocks([pyvista.CellType(kind)], shrink_factor=1)[0]
    cells = Cells(np.array([cell.cell_connectivity]), cell.celltypes)
    sizes = cell.compute_cell_sizes()
    true = max(abs(sizes[measure][0]) for measure in ("Length", "Area", "Volume"))
    assert cells.sizes(np.array(cell.points, float)) == pytest.approx(true, rel=1e-5)


@given(st.integers(2, 3), st.booleans(), st.integers(0, 99))
def test_a_plane_is_interpolated_exactly(dims, has_cells, seed):
    rng = np.random.default_rng(seed)
    nodes, slopes = np.vstack([grid(*[2] * dims), rng.random((80, dims))]), rng.normal(size=dims)
    mesh = Mesh(nodes, Cells.of(Delaunay(nodes).simplices, nodes) if has_cells else None)
    stencil = mesh.stencil(at := rng.uniform(0.3, 0.7, (20, dims)))
    inside = stencil.is_inside
    assert inside.mean() >= (1 if has_cells else 0.8)
    assert np.allclose(stencil(nodes @ slopes)[inside], (at @ slopes)[inside], atol=1e-5 if has_cells else 2e-3)
    assert np.allclose(mesh.stencil(nodes)(values := rng.random(len(nodes))), values, atol=1e-5)
    assert not mesh.stencil(at + 2).is_inside.any()


def test_points_are_found_among_slender_cells():
    nodes = NODES * [1, 1e-3]
    at = np.random.default_rng(0).random((200, 2)) * [1, 1e-3]
    assert np.allclose(Mesh(nodes, Cells.of(CELLS, nodes)).stencil(at)(nodes[:, 1]), at[:, 1], atol=1e-8)


def test_a_time_in_another_unit_is_a_coordinate_like_the_others():
    nodes, at = grid(12, 12, 8) * [1, 1, 3600], np.array([[0.52, 0.31, 1000]])
    assert Mesh(nodes).stencil(at)(nodes @ [1, 2, 1e-3]) == pytest.approx(0.52 + 0.62 + 1, rel=1e-3)


def test_quadrilaterals_on_a_surface_are_no_tetrahedra():
    turn = np.pi / 2 * NODES[:, 0]
    shell = np.column_stack([np.cos(turn), np.sin(turn), NODES[:, 1]])
    assert feature("integral(f)", jnll.Fields(shell, np.ones(len(shell)), CELLS)) == pytest.approx(np.pi / 2, rel=1e-3)


def test_features_weigh_each_node_by_its_area():
    nodes = NODES ** [3, 1] * [2, 1]  # they crowd on the left
    fields = jnll.Fields(nodes, [nodes[:, 0], 1 - (nodes[:, 1] - 0.4) ** 2 - nodes[:, 0]], CELLS)
    assert feature("mean(f)", fields)[0] == pytest.approx(1) and feature("integral(f)", fields)[0] == pytest.approx(2)
    assert feature("max(f)", fields) == pytest.approx([2, 1]) and feature("min(f)", fields)[0] == 0
    assert feature("argmax(f, y)", fields)[1] == pytest.approx(0.4) and feature("argmin(f, x)", fields)[1] == 2
    assert feature("f(1.3, 0.5)", fields)[0] == pytest.approx(1.3)


def test_features_of_vectors_of_cells_of_times_and_of_masks():
    vectors = jnll.Fields(NODES, NODES * [3, -4], CELLS)
    assert [feature(text, vectors)[0] for text in ("max(f)", "min(f[1])", "f[0](1, 0)")] == pytest.approx([5, -4, 3])
    on_cells = jnll.Fields(NODES, NODES[CELLS, 0].mean(axis=1), CELLS)
    assert feature("mean(f)", on_cells) == pytest.approx(0.5) and feature("f(0.01, 0.5)", on_cells) == 1 / 30
    in_time = jnll.Fields(NODES, np.outer([0, 1, 4], NODES[:, 0]), CELLS, times=[0, 1, 4])
    assert feature("integral(f)", in_time) == pytest.approx(4) and feature("argmax(f, t)", in_time) == 4
    assert feature("f(0.5, 0.5, 2)", in_time) == pytest.approx(1)
    masked = jnll.Fields(NODES, np.ma.masked_greater(NODES[:, 0], 0.5), CELLS)
    assert feature("max(f)", masked) == pytest.approx(7 / 15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("integral(f)", "needs the cells"),
        ("argmax(f)", r"as in argmax\(f, x\)"),
        ("argmax(f, z)", "no coordinate z. It has x, y"),
        ("f(0.5)", "2 finite coordinates"),
        ("f(9, 9)", "outside the part"),
        ("max(f[1])", "no component 1"),
        ("first(f, 1)", "for a curve"),
        ("f + 3", "name a number in it"),
    ],
)
def test_a_feature_that_cannot_be_is_refused(text, cause):
    with pytest.raises(jnll.InputError, match=cause):
        feature(text, jnll.Fields(NODES, NODES[:, 0]))


def test_nodes_that_move_are_told_from_new_ones_of_the_same_number():
    rng, values = np.random.default_rng(0), np.ones((5, 256))
    turned = [NODES @ [[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in range(5)]
    assert Sites.of("f", jnll.Fields(turned, values)).moves
    assert Sites.of("f", jnll.Fields(rng.random((5, 256, 2)), values)).places.reference is None
    assert Sites.of("f", jnll.Fields([rng.permutation(NODES) for _ in range(5)], values)).places.reference is None


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((NODES, np.ones((3, 200))), r"shape \(200,\), where its mesh needs \(256,\)"),
        ((NODES, [np.ones(256), np.ones(255)]), "run 1 .* their own points"),
        (([NODES] * 2, np.ones((3, 256))), "points for 2 runs, and values for 3"),
        (([NODES, NODES, 1000 * NODES], np.ones((3, 256))), "run 2 .* Check its unit"),
        ((NODES, np.ones((3, 256)), CELLS + 1), "node 256, but the nodes count from 0 to 255"),
        ((NODES, np.ones((3, 256)), CELLS * 1.0), "whole numbers"),
        ((NODES, np.full((3, 256), np.inf)), "infinite"),
        ((NODES * np.nan, np.ones((3, 256))), "must be finite"),
        ((np.ones((256, 5)), np.ones((3, 256))), "up to 4 coordinates"),
        ((None, np.broadcast_to(0.0, (2, 5_000_001))), "past the limit of 5,000,000"),
        ((None, np.broadcast_to(0.0, (60, 5_000_000))), "past the limit of 250,000,000"),
        ((NODES, []), "need values"),
    ],
)
def test_bad_fields_are_refused(arguments, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.Fields(*arguments)


def test_plain_runs_of_different_sizes_are_told_about_fields():
    with pytest.raises(jnll.InputError, match=r"jnll\.Fields"):
        jnll.fit(np.eye(5), [np.ones(4 + row) for row in range(5)])


def test_the_users_array_may_change_afterwards():
    fields = jnll.Fields(NODES, values := np.ones((2, 256)))
    values[:] = 2
    assert fields.values[0].max() == 1


@pytest.mark.parametrize("kind", [22, 23])
def test_a_tilted_quadratic_face_is_no_solid(kind):
    cell = pyvista.examples.cells.generate_cell_blocks([pyvista.CellType(kind)])[0].rotate_x(30).rotate_y(40)
    field = jnll.Fields(cell.points, np.ones(cell.n_points), [cell.cell_connectivity])
    assert feature("integral(f)", field) == pytest.approx(cell.area, rel=1e-5)


def test_cells_of_mixed_types_as_lists_or_by_type():
    nodes = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0]]
    for cells in ([[0, 1, 2, 3], [1, 4, 2]], {9: [[0, 1, 2, 3]], 5: [[1, 4, 2]]}):
        assert feature("integral(f)", jnll.Fields(nodes, (1, 1, 1, 1, 1), cells)) == pytest.approx(1.5)


def test_a_grid_of_another_shape_with_as_many_nodes_is_a_new_mesh():
    for grids in ([grid(20, 30), grid(30, 20)], [grid(30, 20), grid(20, 30)]):
        assert Sites.of("f", jnll.Fields(grids, np.ones((2, 600)))).is_remeshed


def test_other_runs_of_a_fixed_mesh_go_by_their_coordinates_and_not_by_their_order():
    sites = Sites.of("f", jnll.Fields(NODES, NODES[:, 0]))
    reversed_ = sites.with_runs(jnll.Fields(NODES[::-1], NODES[::-1, 0]))
    assert np.allclose(reversed_.values(reversed_.places), sites.values(sites.places), atol=1e-6)


def test_a_point_beside_a_thin_strip_is_outside():
    nodes = grid(6, 6) * [100, 1]
    inside = Mesh(nodes, Cells.of(quadrilaterals(6, 6), nodes)).stencil(np.array([[40, 0.5], [40, 3]])).is_inside
    assert inside.tolist() == [True, False]


def test_a_failed_run_may_lack_its_points():
    assert np.isnan(feature("max(f)", jnll.Fields([None, NODES], [None, NODES[:, 0]]))).tolist() == [True, False]

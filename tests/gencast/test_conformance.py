import numpy as np
import pytest
from scipy.spatial import KDTree

from fixtures.conformance import TOLERANCES, Case
from hpcda.data.grid import Grid, unit_vectors
from hpcda.data.gridded import Frames
from hpcda.models.gencast import Compute, network, read_checkpoint
from hpcda.models.gencast.graphs import build_graphs, tiled_mesh
from hpcda.models.gencast.mesh import triangle_distance
from hpcda.models.gencast.settings import Architecture


@pytest.mark.parametrize(
    ("name", "compute"),
    [
        ("small", Compute()),
        ("odd", Compute(rematerialise=True)),
        pytest.param(
            "small", Compute(rematerialise=True, attention="fused"), marks=pytest.mark.slow
        ),
    ],
)
def test_case_is_within_every_tolerance(conformance, name, compute):
    case = Case.load(conformance / name, conformance / "stats", compute)
    computed = case.compute()
    assert computed.keys() == case.expected.keys()
    errors = case.errors(computed)
    assert {key: error for key, error in errors.items() if not error <= TOLERANCES[key]} == {}


@pytest.mark.slow
def test_a_case_passes_in_the_way_that_large_grids_are_computed(conformance, monkeypatch):
    monkeypatch.setattr(network, "_MAX_CODED", 0)
    monkeypatch.setattr(network, "_EDGES_AT_A_TIME", 101)
    monkeypatch.setattr(network, "_DECODED_AT_A_TIME", 50)
    # No other test has this case with this Compute, so none shares its traces.
    case = Case.load(conformance / "odd", conformance / "stats", Compute(attention="fused"))
    assert case.model.embeddings.to_mesh.ndim == 1 and len(case.model.embeddings.to_mesh) > 202
    errors = case.errors(case.compute())
    assert {key: error for key, error in errors.items() if not error <= TOLERANCES[key]} == {}


@pytest.mark.parametrize("name", ["small", "odd"])
def test_graphs_of_a_case(conformance, name):
    architecture = read_checkpoint(conformance / name / "checkpoint.npz").architecture
    grid = Frames.open(conformance / name / "trajectory.nc").grid
    check_graphs(np.load(conformance / name / "graph.npz"), grid, architecture)


@pytest.mark.parametrize("mesh_size", [4, 5])
def test_official_graphs(conformance, mesh_size):
    expected = np.load(conformance / f"graph-1deg-mesh{mesh_size}.npz")
    check_graphs(expected, Grid.equiangular(1), Architecture(mesh_size=mesh_size))


def check_graphs(expected, grid, architecture):
    mesh, graphs = tiled_mesh(architecture), build_graphs(grid, architecture)
    distance, ours = KDTree(mesh.vertices).query(expected["vertices"])
    assert distance.max() < 1e-6
    assert sorted(ours) == list(range(len(mesh.vertices)))
    assert rows(np.sort(mesh.faces)) == rows(np.sort(ours[expected["faces"]]))

    edges = np.column_stack([expected["grid2mesh_grid"], ours[expected["grid2mesh_mesh"]]])
    assert rows(np.column_stack(graphs.to_mesh[:2])) == rows(edges)

    neighbours = graphs.tiles.mask.sum(axis=-1).ravel()
    np.testing.assert_array_equal(neighbours[ours], expected["attention_neighbours"])

    # Where the triangles differ, they must be equally near.
    points, vertices = unit_vectors(*np.radians(grid.nodes())), mesh.vertices.astype(float)
    chosen, theirs = graphs.to_grid.senders, ours[expected["mesh2grid"]]
    assert (np.sort(chosen) != np.sort(theirs)).any(axis=1).mean() < 0.1
    np.testing.assert_allclose(
        triangle_distance(points, vertices[chosen]),
        triangle_distance(points, vertices[theirs]),
        atol=1e-7,
    )


def rows(array):
    return sorted(map(tuple, array.tolist()))

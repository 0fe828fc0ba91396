import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import sparse

import dhcent
from dhcent import Hypergraph
from tests.reference import (
    algorithm_1,
    edge_scores,
    incidence,
    node_scores,
    powers,
    random_edges,
    solve,
)

B = incidence(random_edges(np.random.default_rng(0), 20, 30))
FORMS = {
    "numpy": B,
    "booleans": B > 0,
    "csr": scipy.sparse.csr_array(B),
    "coo_matrix": scipy.sparse.coo_matrix(B),
    "COO": sparse.COO(B),
    "GCXS": sparse.GCXS(B),
    "dask dense": da.from_array(B, chunks=(7, 9)),
    "dask sparse": da.from_array(B, chunks=(20, 4)).map_blocks(sparse.COO),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_scores(form):
    weights = np.linspace(1, 2, B.shape[1])
    graph = Hypergraph.from_incidence(FORMS[form], edge_weights=weights)
    x, y, _ = algorithm_1(B, *powers(1, 1, 10, 0.1), w=weights)
    result = solve(graph, "max")
    np.testing.assert_allclose(node_scores(result), x, atol=1e-7)
    np.testing.assert_allclose(edge_scores(result), y, atol=1e-7)
    np.testing.assert_array_equal(graph.incidence.compute().todense(), B)


@pytest.mark.parametrize("model", ["linear", "log-exp", dhcent.Model(psi=np.exp)])
def test_empty_rows_and_columns_score_zero(model):
    padded = da.from_array(np.array([[1, 0], [1, 0], [0, 0]]), chunks=(3, 1))
    result = solve(Hypergraph.from_incidence(padded), model)
    assert node_scores(result).tolist() == pytest.approx([0.5, 0.5, 0])
    assert edge_scores(result).tolist() == pytest.approx([1, 0])


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        ([[1, 0], [0, 2]], {}, "2 at row 1, column 1"),
        ([[0, 0]], {}, "all zeros"),
        ([1, 1], {}, "nodes by hyperedges"),
        ([[1, 1]], {"edge_weights": [1]}, "each of the 2"),
        ([[1, 1]], {"edge_weights": [1, -1]}, "hyperedge 1 has weight -1"),
        ([[1, 1]], {"node_weights": [1, 2]}, "2 values for 1"),
    ],
)
def test_what_is_no_incidence_matrix_is_refused(matrix, options, message):
    with pytest.raises(dhcent.InputError, match=message):
        Hypergraph.from_incidence(matrix, **options)

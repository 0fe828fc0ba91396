"""Answers obtained without dhcent: dense, slow and plain."""

import warnings
from collections import defaultdict

import mpmath
import numpy as np

import dhcent


def incidence(edges, nodes=None):
    """The dense matrix of hyperedges over the nodes 0, 1, 2..."""
    matrix = np.zeros((nodes or 1 + max(map(max, edges)), len(edges)))
    for column, edge in enumerate(edges):
        matrix[list(edge), column] = 1
    return matrix


def random_edges(rng, nodes, count, sizes=(2, 5), connected=True):
    """Distinct hyperedges that cover the nodes 0, 1, 2..."""
    edges = {
        tuple(sorted(rng.choice(nodes, min(nodes, rng.integers(*sizes)), replace=False).tolist()))
        for _ in range(count)
    }
    covered = set().union(*edges)
    if connected:
        edges |= {(int(rng.integers(node)), node) for node in range(1, nodes)}
    else:
        edges |= {(node,) for node in range(nodes) if node not in covered}
    return sorted(edges)


def algorithm_1(matrix, f, g, phi, psi, *, w=1.0, nu=1.0, norm=1, tol=1e-13):
    """Returns x, y and the number of steps."""

    def unit(vector):
        return vector / np.linalg.norm(vector, norm)

    x, y = unit(np.ones(matrix.shape[0])), unit(np.ones(matrix.shape[1]))
    for step in range(1, 200_000):
        u = unit(np.sqrt(x * g(matrix @ (w * f(y)))))
        v = unit(np.sqrt(y * psi(matrix.T @ (nu * phi(x)))))
        change = np.linalg.norm(u - x, norm) + np.linalg.norm(v - y, norm)
        x, y = u, v
        if change < tol:
            return x, y, step
    raise AssertionError("the reference did not converge")


def powers(*exponents):
    return [lambda values, exponent=exponent: values**exponent for exponent in exponents]


def high_precision(edges, exponents, *, w=None, nu=None, product=False, steps=300):
    """x in the 1-norm, by the alternating iteration at 50 digits and any magnitude."""
    nodes = 1 + max(map(max, edges))
    with mpmath.workdps(50):
        f, g, phi, psi = map(mpmath.mpf, exponents)
        w = [mpmath.mpf(value) for value in ([1] * len(edges) if w is None else w)]
        nu = [mpmath.mpf(value) for value in ([1] * nodes if nu is None else nu)]
        x = [mpmath.mpf(1) / nodes] * nodes
        for _ in range(steps):
            terms = [v**k if product else k * v**phi for v, k in zip(x, nu, strict=True)]
            sums = [mpmath.mpf(0)] * nodes
            for edge, weight in zip(edges, w, strict=True):
                mine = [terms[node] for node in edge]
                amount = weight * (mpmath.fprod(mine) if product else mpmath.fsum(mine) ** psi) ** f
                for node in edge:
                    sums[node] += amount
            x = [value**g for value in sums]
            total = mpmath.fsum(x)
            x = [value / total for value in x]
        return np.array([float(value) for value in x])


def solve(graph, *arguments, **options):
    """dhcent's result, for tests that are not about its warnings."""
    if not isinstance(graph, dhcent.Hypergraph):
        graph = dhcent.Hypergraph.from_edges(graph)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dhcent.DhcentWarning)
        return dhcent.centrality(graph, *arguments, **options)


def node_scores(result):
    """In the order of the ids."""
    return result.nodes.sort_values("node")["score"].to_numpy()


def edge_scores(result):
    return result.edges.compute().sort_values("edge")["score"].to_numpy()


def companion_shares(matrix, node, inputs, amounts):
    """Each hyperedge's amount, divided by its members' inputs, and added up over the node's."""
    parts = matrix * inputs[:, None]
    shares = parts / parts.sum(axis=0) @ (matrix[node] * amounts)
    return shares / shares.sum()


def linear_scores(pairs, edge_weights=None, node_weights=None):
    """The leading eigenvector of B W B' N, from a dense matrix."""
    baskets = defaultdict(set)
    for edge, node in pairs:
        baskets[str(edge)].add(str(node))
    nodes = {node: at for at, node in enumerate(sorted(set().union(*baskets.values())))}
    matrix = np.zeros((len(nodes), len(nodes)))
    for edge, members in baskets.items():
        rows = [nodes[node] for node in members]
        matrix[np.ix_(rows, rows)] += (edge_weights or {}).get(edge, 1)
    values, vectors = np.linalg.eig(matrix * [(node_weights or {}).get(n, 1) for n in nodes])
    leading = np.abs(vectors[:, values.real.argmax()])
    return dict(zip(nodes, leading / leading.sum(), strict=True))

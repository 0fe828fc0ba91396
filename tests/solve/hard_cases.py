"""Small inputs on which a converged answer is often wrong, and their exact answers."""

from dataclasses import dataclass, field
from fractions import Fraction

import mpmath
import numpy as np
import scipy.sparse.csgraph

import dhcent
from tests.reference import incidence, random_edges, solve

MODELS = {
    "linear": "1,1,1,1",
    "max": "1,1,10,1/10",
    "squares": "2,1/2,3,1/3",
    "damped": "1,1/2,1,1",
    "geometric": "1,1/2,1,1",
}


@dataclass
class Case:
    edges: list
    weights: list
    node_weights: list | None = None
    yesterday: list | None = None  # the weights of a result to start from
    options: dict = field(default_factory=dict)

    @property
    def nodes(self):
        return 1 + max(map(max, self.edges))

    def graph(self, weights=None):
        return dhcent.Hypergraph.from_incidence(
            incidence(self.edges),
            edge_weights=np.array(weights or self.weights, float),
            node_weights=self.node_weights,
        )

    def solve(self, model, **options):
        options |= {"powers": MODELS[model]} if model == "squares" else {"model": model}
        if self.yesterday:
            options["start"] = attempt(self.graph(self.yesterday), **options, certify=False)
        return attempt(self.graph(), **self.options | options)


def attempt(graph, **options):
    try:
        return solve(graph, **options)
    except dhcent.NotConvergedError as error:
        return error.result


def chain(count, first=0):
    return [(node, node + 1) for node in range(first, first + count)]


def shifted(edges, by):
    return [tuple(node + by for node in edge) for edge in edges]


def two_hubs(rng):
    links, leaves = int(rng.integers(2, 6)), int(rng.integers(2, 7))
    edges = chain(links) + [(links * (n % 2), links + 1 + n) for n in range(2 * leaves)]
    edges.append((links + 1, links + 1 + 2 * leaves))
    return Case(edges, [1] * len(edges))


def stale_start(rng):
    count, heavy, lead = int(rng.integers(4, 16)), rng.uniform(2, 50), 1 + 10 ** rng.uniform(-9, -1)
    weights = [heavy * lead, *[1] * (count - 2), heavy]
    return Case(chain(count), weights, yesterday=weights[::-1])


def long_tail(rng):
    count = int(rng.integers(10, 40))
    return Case(chain(count), [10 ** rng.uniform(0.5, 6), *[1] * (count - 1)])


def two_clusters(rng, joined=True):
    size = int(rng.integers(3, 9))
    half, lead = random_edges(rng, size, size), 1 + rng.choice([0, 1]) * 10 ** rng.uniform(-13, -1)
    weights = rng.uniform(0.5, 2, len(half))
    case = Case(half + shifted(half, size), [*weights, *(weights * lead)])
    if joined:
        case.edges.append((int(rng.integers(size)), size + int(rng.integers(size))))
        case.weights.append(10 ** rng.uniform(-13, -1))
    return case


def extreme_weights(rng):
    size, span = int(rng.integers(4, 14)), rng.choice([3, 12, 60, 140])
    edges = random_edges(rng, size, size)
    weights, nodes = (list(10.0 ** rng.uniform(-span, span, n)) for n in (len(edges), size))
    return Case(edges, weights, nodes if rng.random() < 0.6 else None)


def disconnected(rng):
    if rng.random() < 0.4:
        return two_clusters(rng, joined=False)
    edges = random_edges(rng, 18, 7, (1, 5), connected=False)
    case = Case(edges, list(rng.choice([0, 1, 1, 2, 3.5], len(edges))))
    case.node_weights = list(rng.choice([0, 1, 1, 1, 2.5], 18)) if rng.random() < 0.5 else None
    case.weights[0] = 1
    if case.node_weights:
        case.node_weights[edges[0][0]] = 1
    return case


def symmetric(rng):
    """Copies of one branch around a hub, of which one may be very slightly heavier."""
    size, copies = int(rng.integers(2, 5)), int(rng.integers(2, 4))
    branch = random_edges(rng, size, 2)
    edges = [e for n in range(copies) for e in [*shifted(branch, 1 + n * size), (0, 1 + n * size)]]
    weights = [1.0] * len(edges)
    weights[0] += rng.choice([0, 0, 1e-15, 1e-11])
    return Case(edges, weights)


KINDS = [two_hubs, stale_start, long_tail, two_clusters, extreme_weights, disconnected, symmetric]


class Exact:
    """The map T at 60 digits."""

    def __init__(self, case, model):
        powers = map(Fraction, MODELS[model].split(","))
        self.f, self.g, self.phi, self.psi = (
            mpmath.mpf(p.numerator) / p.denominator for p in powers
        )
        self.is_mean, self.case = model == "geometric", case
        self.mass = [mpmath.mpf(float(each)) for each in case.node_weights or [1] * case.nodes]
        pairs = zip(case.edges, case.weights, strict=True)
        self.edges = [(edge, mpmath.mpf(float(weight))) for edge, weight in pairs if weight]

    def image(self, x):
        """T(x), and the derivative of its logs by those of x, in floats."""
        sums, slopes = [mpmath.mpf(0)] * len(x), mpmath.zeros(len(x))
        for edge, weight in self.edges:
            terms = {j: self.mass[j] * x[j] ** self.phi for j in edge if self.mass[j] and x[j]}
            if not terms:
                continue
            total = mpmath.fsum(terms.values())
            amount = weight * total ** (self.psi * self.f)
            if self.is_mean:
                logs = mpmath.fsum(self.mass[j] * mpmath.log(x[j]) for j in terms)
                amount = weight * mpmath.exp(logs / mpmath.fsum(self.mass[j] for j in terms))
            for i in edge:
                sums[i] += amount
                for j, term in terms.items():
                    slopes[i, j] += amount * term / total
        rows = [[float(slopes[i, j] / (s or 1)) for j in range(len(x))] for i, s in enumerate(sums)]
        return [each**self.g for each in sums], np.array(rows)

    def contracted(self):
        x = [mpmath.mpf(1)] * self.case.nodes
        for _ in range(100):
            x = self.image(x)[0]
        return x

    def components(self):
        matrix = incidence([edge for edge, _ in self.edges], self.case.nodes)
        matrix[[not each for each in self.mass]] = 0
        labels = scipy.sparse.csgraph.connected_components(matrix @ matrix.T)[1]
        return [np.flatnonzero(labels == label) for label in set(labels[matrix.any(axis=1)])]

    def eigenpair(self, nodes, guess):
        """Of one component, by Newton's method. A positive solution is the only one."""
        x = [mpmath.mpf(float(guess[i])) * (i in nodes) for i in range(self.case.nodes)]
        for _ in range(300):
            image, slopes = self.image(x)
            if not all(x[i] for i in nodes):
                x = [image[i] * (i in nodes) for i in range(len(x))]
                continue
            ratios = [mpmath.log(image[i] / x[i]) for i in nodes]
            if (spread := max(ratios) - min(ratios)) < 1e-40:
                return mpmath.exp(ratios[0]), image
            system = np.c_[np.eye(len(nodes)) - slopes[np.ix_(nodes, nodes)], np.ones(len(nodes))]
            steps = np.array([float(ratio - ratios[0]) for ratio in ratios])
            if spread < 1e-3:
                steps = np.linalg.lstsq(system, steps, rcond=1e-15)[0][:-1]
            for i, step in zip(nodes, steps, strict=True):
                x[i] *= mpmath.exp(step)
        raise AssertionError("the reference did not converge")

    def is_weaker(self, nodes, eigenvalue):
        x = [mpmath.mpf(i in nodes) for i in range(self.case.nodes)]
        for _ in range(2000):
            image = self.image(x)[0]
            if max(image[i] / x[i] for i in nodes) < eigenvalue:
                return True
            x = [image[i] * (i in nodes) for i in range(len(x))]
        return False


def check_claims(case, model, result):
    """That the bound and the certain ranks are true. Returns the largest relative error."""
    table = result.nodes
    scores = table.sort_values("node")["score"].to_numpy()
    with mpmath.workdps(60):
        exact = Exact(case, model)
        if result.rho < 1:
            x = exact.contracted()
        else:
            winner, *rivals = sorted(exact.components(), key=lambda nodes: -scores[nodes].max())
            eigenvalue, x = exact.eigenpair(winner, scores)
            assert all(exact.is_weaker(nodes, eigenvalue) for nodes in rivals)
        size = mpmath.norm(x, float(result.summary(0)["settings"]["norm"]))
        x = [each / size for each in x]
        errors = [
            abs(ours / true - 1) for ours, true in zip(scores, x, strict=True) if true > 1e-300
        ]
        assert max(errors) <= result.error_bound
        assert all(ours < 2e-300 for ours, true in zip(scores, x, strict=True) if true <= 1e-300)
        claimed = [x[node] for node in table["node"][: result.certain_ranks]]
        for ours, true in zip(claimed, sorted(x, reverse=True), strict=False):
            assert abs(ours / true - 1) < 1e-24
        return float(max(errors))

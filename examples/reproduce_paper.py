"""Reproduce the table, the data set statistics and the four figures of Tudisco and Higham,
"Node and Edge Nonlinear Eigenvector Centrality for Hypergraphs" (arXiv:2101.06215).

python examples/reproduce_paper.py DATA -o figures

DATA holds two folders:
  tags-math-sx   Benson, Abebe, Schaub, Jadbabaie and Kleinberg (2018),
                 github.com/arbenson/ScHoLP-Data
  walmart-trips  Amburg, Veldt and Benson (2020), CC BY 4.0,
                 github.com/ftudisco/node-edge-hypergraph-centrality
"""

import argparse
import warnings
from itertools import combinations, count, islice
from pathlib import Path

from matplotlib.figure import Figure

import dhcent
from dhcent import plot

DATA_SETS = {"tags-math-sx": "Math stackexchange co-tags", "walmart-trips": "Walmart trips"}

# The exponents in the authors' code, which made the published results. The paper's text gives
# others (p = 1; g = id and alpha = 10), and those are dhcent's defaults.
MODELS = {
    "linear": dhcent.Model.linear(),
    "max": dhcent.Model.powers(1, "1/5", 15, "1/15"),
    "log-exp": dhcent.Model.log_exp(p=9),
}


def run_models(hypergraph: dhcent.Hypergraph) -> dhcent.Comparison:
    return dhcent.compare({name: dhcent.centrality(hypergraph, m) for name, m in MODELS.items()})


def print_statistics(title: str, hypergraph: dhcent.Hypergraph) -> None:
    weights, edges = hypergraph.edge_weights, hypergraph.num_hyperedges
    print(
        f"{title}\n"
        f"  nodes {hypergraph.num_nodes:,}; hyperedges {edges:,}\n"
        f"  edge weight: maximum {weights.max().compute():,.0f}, "
        f"mean {weights.mean().compute():.2f}, variance {weights.var(ddof=1).compute():,.2f}\n"
        f"  edge size: maximum {hypergraph.info()['largest_hyperedge']}, "
        f"mean {hypergraph.num_incidences / edges:.2f}\n"
    )


def sunflower(petal_sizes: list[int]) -> dhcent.Hypergraph:
    """Node 0 is the core, which the sizes do not count."""
    nodes = count(1)
    return dhcent.Hypergraph.from_edges([[0, *islice(nodes, size)] for size in petal_sizes])


def panels(titles: list[str]) -> tuple[Figure, list]:
    """A figure with a titled row of three axes for each title."""
    figure = Figure((13, 3.6 * len(titles)), layout="constrained")
    rows = []
    for title, row in zip(titles, figure.subfigures(len(titles)), strict=True):
        row.suptitle(title, fontweight="bold")
        rows.append(row.subplots(1, 3))
    return figure, rows


def sunflowers() -> Figure:
    # The second has hyperedges of 3 to 10 nodes, with the core.
    shapes = {"Uniform sunflower": [3] * 8, "Non-uniform sunflower": list(range(2, 10))}
    figure, rows = panels(list(shapes))
    for sizes, axes in zip(shapes.values(), rows, strict=True):
        for (name, result), ax in zip(run_models(sunflower(sizes)).items(), axes, strict=True):
            plot.sunflower(result, ax=ax).set_title(name)
    return figure


def model_against_model(comparisons: dict[str, dhcent.Comparison]) -> Figure:
    kinds = {"nodes": plot.node_scores, "hyperedges": plot.edge_scores}
    cases = [(title, kind) for title in comparisons for kind in kinds]
    figure, rows = panels([f"{title}: {kind}" for title, kind in cases])
    for (title, kind), axes in zip(cases, rows, strict=True):
        results = comparisons[title]
        for (first, second), ax in zip(combinations(results, 2), axes, strict=True):
            kinds[kind](results[first], results[second], log=False, ax=ax)
            ax.set(xlabel=first, ylabel=second)
    return figure


def similarities(comparisons: dict[str, dhcent.Comparison]) -> Figure:
    figure, rows = panels(list(comparisons))
    for results, axes in zip(comparisons.values(), rows, strict=True):
        for measure, ax in zip(("intersection", "kendall", "spearman"), axes, strict=True):
            plot.similarity(results, measure=measure, ax=ax)
    return figure


def weight_against_score(comparisons: dict[str, dhcent.Comparison]) -> Figure:
    figure, rows = panels(list(comparisons))
    for results, axes in zip(comparisons.values(), rows, strict=True):
        for (name, result), ax in zip(results.items(), axes, strict=True):
            plot.edge_weights(result, log=False, ax=ax).set_xlabel(name)
    return figure


def main(data: Path, output: Path) -> None:
    comparisons = {}
    for folder, title in DATA_SETS.items():
        hypergraph = dhcent.read(data / folder)
        print_statistics(title, hypergraph)
        with warnings.catch_warnings():
            # Both data sets are disconnected. The paper ranks them as they are.
            warnings.simplefilter("ignore", dhcent.DhcentWarning)
            comparisons[title] = run_models(hypergraph)

    table = comparisons[DATA_SETS["tags-math-sx"]].top_nodes(10)
    print("Table 1: the top ten nodes of the co-tags hypergraph", table.to_string(), sep="\n")

    output.mkdir(parents=True, exist_ok=True)
    table.to_csv(output / "table-1.csv")
    sunflowers().savefig(output / "figure-1-sunflowers.png")
    model_against_model(comparisons).savefig(output / "figure-2-scores.png")
    similarities(comparisons).savefig(output / "figure-3-similarity.png")
    weight_against_score(comparisons).savefig(output / "figure-4-weights.png")
    print(f"\nThe table and four figures are in {output}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, help="holds tags-math-sx and walmart-trips")
    parser.add_argument("-o", "--output", type=Path, default=Path("figures"))
    main(**vars(parser.parse_args()))

"""Rank a small grocery log on this machine's threads, and ask why the winner won.

python examples/local_threads.py
"""

from pathlib import Path

import pandas as pd

import dhcent

pd.set_option("display.width", 120, "display.max_columns", 10)

log = Path(__file__).parent / "data" / "groceries.csv"
groceries = dhcent.read(log, edge="basket_id", node="item")
print(groceries)

linear = dhcent.centrality(groceries, "linear")
print("\nThe most central items", linear.top_nodes(5), sep="\n")
print("\nThe most central baskets", linear.top_edges(3), sep="\n")

best = linear.top_nodes(1)["node"][0]
print(f"\nThe baskets that give {best} its score", linear.explain(best, 3), sep="\n")

by_value = dhcent.read(log, edge="basket_id", node="item", weight="amount")
comparison = dhcent.compare(
    {
        "linear": linear,
        "max": dhcent.centrality(groceries, "max"),
        "max, by basket value": dhcent.centrality(by_value, "max"),
    }
)
print("\nDoes the model change the answer?", comparison.top_nodes(5), sep="\n")

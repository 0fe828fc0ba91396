"""Fail unless two saved results agree to 1e-9: same_scores.py RESULT RESULT"""

import sys

import dhcent


def scores(path: str) -> list:
    result = dhcent.load_result(path)
    return [
        result.nodes.set_index("node")["score"].sort_index(),
        result.baskets.compute().set_index("basket")["score"].sort_index(),
    ]


for name, first, second in zip(("node", "basket"), *map(scores, sys.argv[1:3]), strict=True):
    if not first.index.equals(second.index):
        sys.exit(f"FAILED: the results list different {name}s")
    gap = (first - second).abs().max(skipna=False)
    if not gap <= 1e-9:
        sys.exit(f"FAILED: {name} scores differ by {gap:.1e}")
    print(f"ok: {len(first):,} {name} scores differ by at most {gap:.1e}")

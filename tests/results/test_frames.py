import subprocess
import sys

import pytest

import dhcent


@pytest.mark.sweep(2)
@pytest.mark.parametrize("kind", [int, str])
def test_pandas_reads_back_the_hyperedges(tmp_path, kind):
    edges = [[kind(node) for node in edge] for edge in ([1, 2], [2, 3, 4], [1, 4])]
    lazy = dhcent.centrality(dhcent.Hypergraph.from_edges(edges, blocks=2)).edges
    assert sorted(lazy.compute()["nodes"].list.len()) == [2, 2, 3]
    for number, frame in enumerate([lazy, lazy.merge(lazy[["edge"]]), lazy.compute()]):
        frame.to_parquet(tmp_path / str(number))
    # In a process that has never heard of dhcent.
    code = """import pandas
for name in "012":
    print([sorted(ids.tolist()) for ids in pandas.read_parquet(name).sort_values("edge").nodes])"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed == f"{edges}\n" * 3

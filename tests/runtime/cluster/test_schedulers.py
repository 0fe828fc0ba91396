"""Every way of reaching a cluster gives the scores that threads give."""

import asyncio
import os
import ssl

import dask.array as da
import dask.dataframe as dd
import distributed
import numpy as np
import pandas as pd
import psutil
import pytest
import sparse

import dhcent
from dhcent.storage.swap import RECORD
from tests.growth import quietly
from tests.reference import node_scores, solve


@pytest.mark.slow
def test_local_processes(cli, log, undisturbed, assert_same, tmp_path):
    flags = ("--scheduler=processes", "--workers=2", "--tol=1e-6", "--quiet", "--blocks=4")
    done = cli("rank", log, *flags, "-o", tmp_path / "out")
    assert (done.returncode, done.stderr) == (0, "")
    assert dhcent.load_result(tmp_path / "out").summary()["execution"]["lanes"] == 2
    assert_same(tmp_path / "out", undisturbed())


@pytest.mark.slow
def test_a_local_cluster_works_in_the_scratch_folder(tmp_path):
    with dhcent.connect("processes", memory="2GB", workers=1, scratch=tmp_path) as client:
        [folder] = client.run(lambda dask_worker: dask_worker.local_directory).values()
    assert folder.startswith(str(tmp_path))
    assert not list(tmp_path.iterdir())


def listening(pids):
    sockets = (each for pid in pids for each in psutil.Process(pid).net_connections())
    return {each.laddr.port for each in sockets if each.status == psutil.CONN_LISTEN}


async def ask_who(address, security):
    """As a client that does not care whom it reaches, so that only the server can refuse."""
    options = security.get_connection_args("client")
    if context := options["ssl_context"]:
        context.verify_mode = ssl.CERT_NONE
    else:
        address = address.replace("tls://", "tcp://")
    async with distributed.core.rpc(address, connection_args=options, timeout=1) as server:
        return await server.identity()


@pytest.mark.slow
def test_a_local_cluster_is_closed_to_other_users():
    before = listening([os.getpid()])
    with dhcent.connect("processes", memory="2GB", workers=1) as client:
        servers = client.run(lambda dask_worker: (dask_worker.address, dask_worker.nanny))
        addresses = [client.scheduler.address, *(each for two in servers.values() for each in two)]
        pids = [os.getpid(), *client.run(os.getpid).values()]
        assert listening(pids) - before == {int(each.rpartition(":")[2]) for each in addresses}
        assert all(address.startswith("tls://") for address in addresses)
        for security in (distributed.Security(), distributed.Security.temporary()):
            with pytest.raises(OSError):
                asyncio.run(ask_who(addresses[0], security))
        assert asyncio.run(ask_who(addresses[0], client.security))["type"] == "Scheduler"


@pytest.mark.slow
@pytest.mark.parametrize("streamed", [False, True])
def test_address_and_scheduler_file(
    cluster, rank, store, undisturbed, assert_same, tmp_path, streamed
):
    flags = ["--scheduler", cluster.address]
    if streamed:
        flags = ["--scheduler-file", cluster.file, "--workers=2", "--stream"]
    summary = rank(store, *flags, "-o", tmp_path / "out").summary
    assert summary["execution"]["resident_blocks"] == (0 if streamed else 6)
    assert_same(tmp_path / "out", undisturbed())


def test_active_client(cluster, log, undisturbed, assert_same, tmp_path):
    expected = undisturbed()
    with cluster.client.as_current():
        graph = dhcent.Hypergraph.from_dataframe(dd.read_parquet(log), blocks=3)
        result = dhcent.centrality(graph, tol=1e-6)
        edges = cluster.client.compute(result.edges).result()
        shares, top = result.explain(3), result.top_edges(5)
        result.save(tmp_path / "out")
    assert result.summary(0)["execution"]["lanes"] == 2
    assert len(edges) == graph.num_hyperedges
    assert edges["score"].sum() == pytest.approx(1)
    pd.testing.assert_frame_equal(shares, expected.explain(3), rtol=0, atol=1e-10)
    pd.testing.assert_frame_equal(top, expected.top_edges(5), rtol=0, atol=1e-10)
    assert_same(tmp_path / "out", expected)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["linear", "max", "geometric"])
def test_the_proof_on_a_cluster(cluster, model):
    """A path, for its small gap and its exact ties, and a weaker component."""
    edges = [*([node, node + 1] for node in range(59)), [60, 61]]
    graph = dhcent.Hypergraph.from_edges(edges, blocks=4)
    expected = solve(graph, model, tol=1e-11)
    with cluster.client.as_current():
        result = solve(graph, model, tol=1e-11)
    assert result.summary(0)["execution"]["lanes"] == 2
    assert result.error_bound < 1e-5 and result.guarantee == expected.guarantee != "none"
    assert result.certain_ranks == expected.certain_ranks
    np.testing.assert_allclose(node_scores(result), node_scores(expected), rtol=2e-5)


def _from_edges():
    return dhcent.Hypergraph.from_edges([["a", "b"], ["b", "c", "d"], ["a", "d"], ["d"]], blocks=2)


def _from_array():
    dense = np.random.default_rng(0).random((30, 60)) < 0.3
    chunks = da.from_array(dense.astype(float), chunks=(10, 12))
    return dhcent.Hypergraph.from_incidence(chunks.map_blocks(sparse.COO))


@pytest.mark.slow
@pytest.mark.parametrize("resident", [True, False])
@pytest.mark.parametrize("make", [_from_edges, _from_array])
def test_data_in_memory_and_lambdas(cluster, assert_same, make, resident):
    model = dhcent.Model(
        f=lambda t: t, g=lambda t: np.sqrt(t), phi=lambda t: t + t * t, psi=lambda t: np.log1p(t)
    )
    expected = dhcent.centrality(make(), model, tol=1e-6, method="alternating")
    with cluster.client.as_current():
        result = dhcent.centrality(make(), model, tol=1e-6, method="alternating", resident=resident)
        result.top_edges(1)
    assert_same(result, expected)


@pytest.mark.slow
def test_object_storage_alone_suffices_and_keeps_its_secrets(
    cluster, command, rank, log, s3, s3_flags, undisturbed, assert_same
):
    import s3fs

    bucket, options = s3
    fs = s3fs.S3FileSystem(**options, use_listings_cache=False)
    fs.put(f"{log}/", f"{bucket}/log", recursive=True)
    with_login = bucket.replace("//", f"//{options['key']}:{options['secret']}@")
    where = ("--scheduler", cluster.address)

    runs = [
        command("ingest", f"{with_login}/log", "-o", f"{with_login}/store", *where, s3_flags[0]),
        rank(f"{bucket}/store", "-o", f"{bucket}/out", *where, *s3_flags),
    ]
    assert [run.returncode for run in runs] == [0, 0], runs
    assert_same(f"{bucket}/out", undisturbed(), storage_options=options)
    assert [path.rpartition("/")[2] for path in fs.find(bucket) if "/." in path] == [RECORD]

    # A task that fails has its arguments logged by the worker.
    fs.pipe_file(damaged := fs.find(f"{bucket}/store/members")[0], b"damaged")
    runs.append(rank(f"{with_login}/store", *where, s3_flags[0]))
    assert f"{damaged} has 7 bytes" in runs[-1].error
    assert "00000.parquet has 7 bytes" in cluster.logs()
    texts = [run.stdout + run.stderr for run in runs] + [cluster.logs()]
    texts += [fs.cat_file(path).decode() for path in fs.find(bucket) if path.endswith(".json")]
    texts.append(repr(cluster.client.get_events()))
    assert not [text for text in texts if options["secret"] in text or options["key"] in text]


@pytest.mark.slow
@pytest.mark.parametrize("by_file", [False, True])
def test_connect_joins_a_cluster_for_one_block(cluster, store, undisturbed, assert_same, by_file):
    where = {"scheduler_file": cluster.file} if by_file else {"scheduler": cluster.address}
    expected = undisturbed()
    with dhcent.connect(**where, workers=2) as client:
        assert client.scheduler.address == cluster.address
        result = dhcent.centrality(dhcent.open_store(store), tol=1e-6)
    assert client.status == "closed"
    assert result.summary(0)["execution"]["lanes"] == 2
    assert_same(result, expected)


@pytest.mark.slow
@pytest.mark.parametrize("by", [None, "shop"])
def test_a_cluster_gives_the_ranges_that_threads_do(cluster, log, tmp_path, by):
    frame = pd.read_parquet(log).assign(shop=lambda rows: rows["basket_id"] % 50)
    graph = dhcent.Hypergraph.from_dataframe(frame, keep_columns="shop", blocks=5)
    options = {"model": "damped", "resamples": 16, "resample_by": by}
    expected = solve(graph, **options).nodes.set_index("node")
    solve(graph, "damped").save(tmp_path / "all")
    other = solve(dhcent.Hypergraph.from_dataframe(frame.query("item_id != 3")), "damped")
    with cluster.client.as_current():
        found = solve(graph, **options).nodes.set_index("node").loc[expected.index]
        saved = dhcent.load_result(tmp_path / "all")
        assert (
            3
            in quietly(dhcent.compare([saved, other]).movers).query("move == 'left'")["node"].values
        )
    np.testing.assert_allclose(found["score_error"], expected["score_error"], rtol=1e-3)
    ends = ["rank_low", "rank_high"]
    assert (found[ends] - expected[ends]).abs().max().max() <= 1

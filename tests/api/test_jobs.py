"""preflight, and connect without a cluster. With one, see tests/execution/cluster."""

import asyncio
from pathlib import Path

import distributed
import pytest

import dhcent


@pytest.mark.parametrize(
    ("options", "arguments", "kind"),
    [
        ({"result": "mine"}, "rank -o mine", dhcent.StorageError),
        ({"result": "mine", "overwrite": True}, "rank -o mine --overwrite", dhcent.StorageError),
        ({"report": "mine/notes"}, "compare -o mine/notes", dhcent.StorageError),
        ({"checkpoint": "mine/notes"}, "rank --checkpoint mine/notes", dhcent.StorageError),
        ({"scratch": "mine/notes"}, "rank --scratch mine/notes", dhcent.StorageError),
        ({"result": "a", "checkpoint": "a/b"}, "rank -o a --checkpoint a/b", dhcent.InputError),
    ],
)
def test_preflight_refuses_what_the_command_does_before_reading(
    options, arguments, kind, command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("mine").mkdir()
    Path("mine/notes").write_text("keep")
    with pytest.raises(kind) as caught, dhcent.preflight(**options):
        pytest.fail("the work began")
    status, _, printed = command(*arguments.split(), "absent.csv")
    assert status == 2
    assert printed.startswith("error: " + caught.value.with_flags.partition(".draft-")[0])
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["mine", "notes"]
    assert Path("mine/notes").read_text() == "keep"


def test_preflight_lends_a_scratch_folder_and_leaves_only_the_result(tmp_path):
    with dhcent.preflight(result=tmp_path / "out") as scratch:
        assert Path(scratch).parent == tmp_path
        graph = dhcent.Hypergraph.from_edges([[1, 2], [2, 3]], scratch=scratch)
        dhcent.centrality(graph).save(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    scores = dhcent.load_result(tmp_path / "out").nodes["score"]
    assert scores.tolist() == pytest.approx([0.5, 0.25, 0.25])


@pytest.mark.parametrize("scheduler", [None, "threads"])
def test_threads_need_no_client(scheduler):
    with dhcent.connect(scheduler) as client:
        assert client is None


def test_connect_names_its_own_keywords_in_a_refusal():
    with (
        pytest.raises(dhcent.InputError, match="scheduler= takes threads"),
        dhcent.connect("thread"),
    ):
        pytest.fail("the work began")


def test_connecting_from_a_running_event_loop_as_in_a_notebook():
    async def cell(address):
        with dhcent.connect(address) as client:
            return len(client.nthreads())

    options = {"processes": False, "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, host="127.0.0.1", **options) as cluster:
        assert asyncio.run(cell(cluster.scheduler_address)) == 1


def test_threads_leave_an_active_client_alone_and_keep_to_the_budget():
    graph = dhcent.Hypergraph.from_edges([[1, 2], [2, 3]])
    options = {"processes": False, "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, host="127.0.0.1", **options) as client:
        scheduler = client.cluster.scheduler
        with dhcent.connect("threads"):
            dhcent.centrality(graph)
        assert scheduler.n_tasks == 0
        with dhcent.connect():
            dhcent.centrality(graph)
        assert scheduler.n_tasks > 0
    with dhcent.connect("threads", memory="10MB"), pytest.raises(dhcent.ResourceError):
        dhcent.centrality(graph)


def test_after_the_block_the_blocks_are_said_to_have_gone(groceries_log, tmp_path):
    with dhcent.preflight(result=tmp_path / "out") as scratch:
        result = dhcent.centrality(dhcent.read(groceries_log, scratch=scratch))
    with pytest.raises(dhcent.StorageError, match=r"was temporary.*Read the input again"):
        result.top_edges()


@pytest.mark.parametrize("report", ["out", "out/report.html"])
def test_a_report_cannot_share_the_result_s_folder(tmp_path, report):
    with (
        pytest.raises(dhcent.InputError, match="Put it beside"),
        dhcent.preflight(result=tmp_path / "out", report=tmp_path / report),
    ):
        pass

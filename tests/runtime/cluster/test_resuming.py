"""A checkpoint outlives the driver and the scheduler, and serves no other job."""

import json
import shutil
import signal
from functools import partial

import numpy as np
import pytest

import dhcent
from dhcent.solve.methods.alternating import Alternating
from tests.runtime.cluster import faults

METHODS = ("auto", "alternating", "paper")


@pytest.fixture
def assert_resumes(rank, store, undisturbed, assert_same, tmp_path):
    def check(method, at, *flags):
        summary = rank(store, "--method", method, *flags, "-o", tmp_path / "out").summary
        assert summary["execution"]["resumed_at_pass"] == at
        assert summary["passes"] == undisturbed(method).passes
        assert_same(tmp_path / "out", undisturbed(method))
        assert not list(tmp_path.rglob(".*"))

    return check


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_driver_and_then_scheduler_killed(
    new_cluster, rank, store, assert_resumes, tmp_path, method
):
    first, saves = new_cluster(2), ("--checkpoint", tmp_path / "saved")
    job = (store, "--method", method, *saves, "-o", tmp_path / "out", "--scheduler", first.address)
    setup = faults.together(faults.save_every_pass, faults.before_pass(4, faults.die))
    assert rank(*job, setup=setup).returncode == -signal.SIGKILL

    kill_scheduler = partial(faults.send, first.scheduler.pid, signal.SIGKILL)
    setup = faults.before_pass(3, kill_scheduler)
    if method == "paper":  # the workers save its y, so the last regular save is what remains
        setup = faults.together(faults.save_every_pass, setup)
    assert "is lost" in rank(*job, setup=setup).transient_error
    assert_resumes(method, 5, *saves, "--scheduler", new_cluster(1).address)


@pytest.mark.slow
def test_driver_killed_while_saving(rank, store, assert_resumes, tmp_path):
    saves = ("--checkpoint", tmp_path / "saved")
    break_save = faults.before_pass(4, faults.within_write("checkpoint.npz"))
    setup = faults.together(faults.save_every_pass, break_save)
    assert rank(store, "--method=paper", *saves, setup=setup).returncode == -signal.SIGKILL
    assert_resumes("paper", 3, *saves)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_signal_within_a_pass(
    new_cluster, rank, store, assert_resumes, tmp_path, number, on_cluster
):
    """The pass never ends by itself, so the driver must stop without waiting for it."""
    saves, pid_file = ("--checkpoint", tmp_path / "saved"), tmp_path / "pid"
    stall = faults.within_pass(4, partial(faults.signal_and_stall, pid_file, number))
    setup, where = partial(faults.write_pid, pid_file), ["--workers=1"]
    if on_cluster:
        cluster = new_cluster(0)
        cluster.add_worker(stall)
        where = ["--scheduler", cluster.address]
    else:
        setup = faults.together(setup, stall)
    stopped = rank(store, *saves, *where, setup=setup)
    assert stopped.returncode == 128 + number, stopped.stderr
    assert "resume" in stopped.stderr
    assert "Traceback" not in stopped.stderr
    assert_resumes("auto", 3, *saves)


def test_a_signal_within_a_step_waits_for_it(rank, store, assert_resumes, tmp_path):
    saves = ("--checkpoint", tmp_path / "saved")
    interrupt = partial(faults.die, signal.SIGINT)
    setup = partial(faults.before_call, Alternating, "_is_settled", 3, interrupt)
    assert rank(store, "--method=alternating", *saves, setup=setup).returncode == 130
    assert_resumes("alternating", 3, *saves)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_checkpoint_on_s3(cluster, rank, store, s3, s3_flags, method):
    job = (store, "--method", method, "--scheduler", cluster.address, "--max-passes=5")
    saves = ("--checkpoint", f"{s3[0]}/saved", *s3_flags)
    setup = faults.together(faults.save_every_pass, faults.before_pass(3, faults.die))
    assert rank(*job, *saves, setup=setup).returncode == -signal.SIGKILL
    resumed, straight = (json.loads(rank(*job, *flags).stdout) for flags in (saves, ()))
    assert resumed["execution"]["resumed_at_pass"] == 2
    np.testing.assert_allclose(resumed["history"], straight["history"], rtol=1e-10)


@pytest.fixture
def saved(store, tmp_path):
    dhcent.centrality(dhcent.open_store(store), checkpoint=tmp_path / "saved")
    return tmp_path / "saved"


def test_another_jobs_checkpoint_is_refused_and_kept(store, log, saved):
    graph, before = dhcent.open_store(store), (saved / "checkpoint.npz").read_bytes()
    for other, options, named in [
        (dhcent.read(log, min_size=2), {}, "store"),
        (graph, {"model": "max"}, "model"),
        (graph, {"method": "paper"}, "method"),
        (graph, {"norm": 2}, "norm"),
        (graph, {"node_weights": {n: n + 1 for n in range(250)}}, "set of node weights"),
    ]:
        with pytest.raises(dhcent.StorageError, match=f"checkpoint of another {named}"):
            dhcent.centrality(other, checkpoint=saved, **options)
    assert [file.read_bytes() for file in saved.iterdir()] == [before]


def test_a_damaged_checkpoint_is_never_misread(store, saved):
    graph, file = dhcent.open_store(store), saved / "checkpoint.npz"
    whole = file.read_bytes()
    shape = whole.index(b"(250,)")
    middle = whole.index(b"mixer_image_steps") + 500
    for damaged in (
        b"",
        b"some other program's file",
        whole[: len(whole) // 2],
        whole[:shape] + b"(150,)" + whole[shape + 6 :],
        whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :],
    ):
        file.write_bytes(damaged)
        with pytest.raises(dhcent.StorageError, match="truncated or corrupted"):
            dhcent.centrality(graph, checkpoint=saved)
    np.savez(file, header=json.dumps({"format_version": 3}))
    with pytest.raises(dhcent.StorageError, match="newer format"):
        dhcent.centrality(graph, checkpoint=saved)


def test_lost_edge_scores_are_reported(store, tmp_path):
    solve = partial(
        dhcent.centrality, dhcent.open_store(store), method="paper", checkpoint=tmp_path
    )
    with pytest.raises(dhcent.NotConvergedError):
        solve(max_passes=4)
    for file in tmp_path.glob("*/*/00000"):
        file.write_bytes(file.read_bytes()[::-1])
    with pytest.raises(dhcent.StorageError, match="corrupted"):
        solve()
    shutil.rmtree(tmp_path / "dhcent-edge-scores")
    with pytest.raises(dhcent.StorageError, match="cannot be read"):
        solve()

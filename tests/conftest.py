import csv
import gc
import os
import socket
import subprocess
import sys
import uuid
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import dask.config
import numpy as np
import pytest

import dhcent
from dhcent.cli import main

pytest.register_assert_rewrite("tests.growth")

SHARED = Path(__file__).resolve().parents[2] / "shared"

# As the command does: with so many libraries loaded, frequent collections are slow.
gc.set_threshold(50_000)

# No test may look for real cloud credentials, or reach S3 where it has named no server.
os.environ.update(
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
)


@pytest.hookimpl(tryfirst=True)  # before -m chooses
def pytest_collection_modifyitems(items):
    """Of a test marked ``sweep(n)``, every nth case is quick, and the others are slow."""
    seen = Counter()
    for item in items:
        if sweep := item.get_closest_marker("sweep"):
            test = item.nodeid.partition("[")[0]
            if seen[test] % sweep.args[0]:
                item.add_marker("slow")
            seen[test] += 1


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout."""
    if not (SHARED / "data").is_dir():
        if os.environ.get("DHCENT_REQUIRE_DATA"):
            pytest.fail("the reference data must be in ../shared/data")
        pytest.skip("the reference data is not in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def cli():
    """Run the dhcent command in a process of its own."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "dhcent", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=240, **options)

    return run


@pytest.fixture(scope="session")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    server = ThreadedMotoServer(ip_address="127.0.0.1", port=port, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{port}"
    server.stop()


@pytest.fixture
def s3(s3_endpoint):
    """The URL of an empty bucket on a local server, and the storage options that reach it."""
    import s3fs

    options = {"endpoint_url": s3_endpoint, "key": "dummy-key-id", "secret": "dummy-secret-value"}
    bucket = f"bucket-{uuid.uuid4().hex[:8]}"
    s3fs.S3FileSystem(**options).mkdir(bucket)
    return f"s3://{bucket}", options


@pytest.fixture(scope="session")
def groceries_log():
    return Path(__file__).parents[1] / "examples" / "data" / "groceries.csv"


@pytest.fixture(scope="session")
def weighted():
    """A random hypergraph in five blocks, with its dense incidence matrix and edge weights."""
    random = np.random.default_rng(7)
    edges = [random.choice(30, random.integers(1, 6), replace=False) for _ in range(200)]
    incidence = np.zeros((30, len(edges)))
    for column, members in enumerate(edges):
        incidence[members, column] = 1
    weights = random.uniform(0.1, 50, len(edges))
    graph = dhcent.Hypergraph.from_edges(
        edges,
        edge_weights=weights,
        node_weights=dict(enumerate(random.uniform(0.5, 2, 30))),
        keep_duplicates=True,
        blocks=5,
    )
    return graph, incidence, weights


@pytest.fixture(scope="session")
def hostile():
    """Texts that a page, a plot, a terminal or a spreadsheet would act on."""
    return [
        "<b>",
        "$x$",
        r"$\notacommand$",
        "[/bold]",
        "=1+1",
        "@SUM(A1)",
        "\x1b[31mred\x1b]0;title\x07",
        "\x9b2J\u202egpj",
        "</td><script>console.error('ran')</script>",
        '"><img src=missing.png>',
        "_first",
    ]


@pytest.fixture(scope="session")
def hostile_log(hostile, tmp_path_factory):
    """A log whose file name, basket ids and item ids are hostile."""
    path = tmp_path_factory.mktemp("hostile") / "&lt;log&gt;.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = [(basket, item) for at, basket in enumerate(hostile) for item in hostile[: at + 1]]
        csv.writer(file).writerows([("basket", "item"), *rows])
    return path


@pytest.fixture
def command(capsys):
    """Run dhcent in this process, which is quicker. Returns the status, output and errors."""
    return lambda *arguments: (main([str(a) for a in arguments]), *capsys.readouterr())


@pytest.fixture
def limits():
    """Set fields of dhcent.runtime.limits.Limits until the test ends: ``limits(task_rows=120)``."""
    with ExitStack() as stack:
        yield lambda **sizes: stack.enter_context(
            dask.config.set({f"dhcent.limits.{name}": size for name, size in sizes.items()})
        )


@pytest.fixture
def small_blocks(limits):
    """Several tasks, levels, blocks and files in every round, as a large log has."""
    limits(task_rows=120, buckets=3, disk_fan_out=2, listed_baskets=12)
    limits(block_rows=150, tiny_block_rows=4, block_incidences=100)

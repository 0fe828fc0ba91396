import os
import socket
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"

# No test may look for real cloud credentials.
os.environ.update(
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
)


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

"""Every snippet on every page is run, or else is listed here with the reason, and parsed."""

import ast
import json
import re
import shlex
import subprocess

import pytest
import s3fs

import dhcent
from dhcent.cli import main
from dhcent.cli.parser import build_parser
from tests.deploy.jobs import assert_ranked, run_job
from tests.examples import pages
from tests.examples.pages import PAGES, blocks, commands, is_local
from tests.sources import TREES

ON_A_CLUSTER = r"dask scheduler |dask worker |dhcent rank s3://"
NOT_RUN = {
    r"python3 -m venv |pip install ": "installs; .ci/run does the same",
    r"pytest ": "is this suite, which .ci/run starts by the README's own line",
    r"python -m benchmarks ": "takes hours",
    r"sbatch |python deploy/slurm/": "needs Slurm",
    r"docker |kubectl ": "needs Docker or Kubernetes; tests/deploy runs what they would start",
    r"(deploy|\.)/make-certificates\.sh ": "is run once, for the cluster below",
    r"cd deploy$|export DHCENT_USER=": "prepares for Docker",
    r"dhcent ingest postgresql://": "needs a server; tests/readers/sources starts one",
    r"dhcent rank s3://.* --storage-option ": "needs an S3 server; tests/storage starts one",
}


def commands_on(*names):
    codes = [code for page in names for kind, _, code, _ in blocks(page) if kind == "sh"]
    return [command for code in codes for command in commands(code)]


def test_no_code_hides_under_another_language():
    assert {"README.md", "docs/models.md", "deploy/README.md"} <= set(PAGES)
    assert {block[0] for page in PAGES for block in blocks(page)} <= {
        "python",
        "sh",
        "text",
        "json",
    }


@pytest.mark.slow
def test_the_snippets_run_and_print_what_the_pages_show(python):
    report, compared = json.loads(python(pages.__file__)), 0
    for page in PAGES:
        for (_, line, _, shown), (printed, told) in zip(blocks(page), report[page], strict=True):
            # The last step's size depends on rounding.
            shown, printed = (re.sub(r"residual \S+", "", text) for text in (shown, printed))
            assert shown in printed, f"{page}, line {line}"
            if page in ("README.md", "docs/first-analysis.md"):
                assert "warning" not in told.lower(), f"{page}, line {line}"
            compared += bool(shown)
    assert compared >= 3


def test_a_command_that_is_not_run_has_a_reason_and_parses(checkout):
    left = [command for command in commands_on(*PAGES) if not is_local(command)]
    left = [
        c for c in left if not (re.match(ON_A_CLUSTER, c) and c in commands_on("docs/clusters.md"))
    ]
    assert [c for c in left if not any(re.match(known, c) for known in NOT_RUN)] == []
    assert [known for known in NOT_RUN if not any(re.match(known, c) for c in left)] == []
    subprocess.run(["bash", "-n"], input="\n".join(left), text=True, check=True)
    for command in left:
        for path in re.findall(r"\bdeploy/\S+", command):
            assert (checkout / path).exists(), command
        if command.startswith("dhcent "):
            assert build_parser().parse_args(shlex.split(command)[1:]).sources
        # These scripts pass their arguments on to dhcent rank.
        if found := re.search(r"(?:rank\.sbatch|jobqueue\.py(?: --jobs \d+)?) (.*)", command):
            assert build_parser().parse_args(["rank", *shlex.split(found[1])]).sources


@pytest.mark.slow
def test_the_cluster_of_the_page_on_this_machine(checkout, clone, s3):
    bucket, options = s3
    dhcent.generate(clone / "log", rows=2000, items=30)
    s3fs.S3FileSystem(**options).put(f"{clone}/log/", f"{bucket}/log", recursive=True)
    listed = commands_on("docs/clusters.md")
    [certificates] = [command for command in listed if "make-certificates" in command]
    script, *arguments = shlex.split(certificates)
    subprocess.run([checkout / script, *arguments], cwd=clone, check=True)

    scheduler, worker, driver = (shlex.split(c) for c in listed if re.match(ON_A_CLUSTER, c))
    scheduler += ["--host=127.0.0.1", "--port=8786"]
    driver += ["--workers=1"]
    places = {"s3://shop": bucket, "//scheduler:": "//127.0.0.1:"}
    named = set(re.findall(r"\w+://[^/ ]+", " ".join([*driver, *scheduler, *worker])))
    assert named == {"s3://shop", "tls://scheduler:8786"}, "each place needs a local stand-in"
    environment = {"AWS_ENDPOINT_URL": options["endpoint_url"]}
    jobs = [(words, environment) for words in (scheduler, worker, driver)]
    run_job(*jobs, replicas=1, places=places, folder=clone)
    assert_ranked(dhcent.load_result(f"{bucket}/result", storage_options=options), clone / "log")


def test_each_file_in_the_table_of_inputs_is_read_by_its_command(checkout, tmp_path, capsys):
    paragraphs = (checkout / "docs/inputs.md").read_text().split("\n\n")
    [table] = [each.splitlines()[2:] for each in paragraphs if each.startswith("| My file")]
    shown = 0
    for row in table:
        looks, _, command = row.strip("| ").split(" | ")
        arguments = shlex.split(command.strip("`"))[1:]
        assert build_parser().parse_args(arguments).sources
        if "tea" in looks:
            path = tmp_path / f"export-{shown}"
            path.write_text("".join(line.strip("`") + "\n" for line in looks.split("<br>")))
            assert main(["rank", str(path), *arguments[2:], "--json", "--quiet"]) == 0, row
            summary = json.loads(capsys.readouterr().out)
            assert sorted(summary["top_edges"][0]["nodes"]) == ["jam", "tea"], row
            shown += 1
    assert shown > 10


def test_every_code_that_the_docs_name_is_in_the_source(checkout):
    pages_for_users = [page for page in PAGES if page.startswith(("docs/", "CHANGELOG"))]
    text = "".join((checkout / page).read_text(encoding="utf-8") for page in pages_for_users)
    named = set(re.findall(r"`([a-z]+(?:-[a-z]+)+)`", text)) - {"lint-imports"}
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    literals = {node.value for node in nodes if isinstance(node, ast.Constant)}
    assert {"null-word", "near-tie"} <= named
    assert named - literals == set()

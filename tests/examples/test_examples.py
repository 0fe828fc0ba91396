import json
import runpy

import nbformat
import pandas as pd
from matplotlib.image import imread
from nbclient import NotebookClient


def test_every_example_has_a_test(checkout):
    tests = (checkout / "tests" / "examples" / "test_examples.py").read_text()
    examples = [f for f in (checkout / "examples").iterdir() if f.suffix in (".py", ".ipynb")]
    assert [file.name for file in examples if f'"examples/{file.name}"' not in tests] == []


def test_local_threads(clone, capsys):
    with pd.option_context("display.width", 80, "display.max_columns", 0):  # restored afterwards
        runpy.run_path(str(clone / "examples/local_threads.py"), run_name="__main__")
    assert "The baskets that give tomatoes its score" in capsys.readouterr().out


def test_three_models(clone, monkeypatch):
    monkeypatch.setattr("sys.argv", ["three_models.py", str(clone / "picture.png")])
    runpy.run_path(str(clone / "examples/three_models.py"), run_name="__main__")
    assert imread(clone / "picture.png").std() > 0.05


def test_cluster_job(python, clone):
    out = python("examples/cluster_job.py", "job", "--rows", 30_000, "--items", 500)
    assert "ranks are certain" in out
    log = pd.read_parquet(clone / "job" / "log")
    nodes = pd.read_parquet(clone / "job" / "scores" / "nodes.parquet")
    assert nodes["node"][0] == log["item_id"].mode()[0]
    repeated = (log.groupby("basket_id")["item_id"].agg(frozenset).value_counts() > 1).sum()
    assert f"more than once: {repeated:,}" in out


def test_retail_notebook(clone):
    notebook = nbformat.read(clone / "examples/retail.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "commit it without outputs"
    NotebookClient(notebook, timeout=300, startup_timeout=120).execute(cwd=clone / "examples")
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    pages = "".join(data.get("text/html", "") for data in shown)
    assert "68,509, with weights and labels" in pages and "Bananas" in pages
    assert sum("image/png" in data for data in shown) == 2


def test_the_paper(python, clone, shared):
    out = python("examples/reproduce_paper.py", shared / "data", "-o", "figures")
    for printed_in_the_paper in (
        "nodes 1,629; hyperedges 170,476",
        "maximum 16,230, mean 4.82, variance 9,430.7",
        "maximum 5, mean 3.48",
        "nodes 88,860; hyperedges 65,979",
        "maximum 679, mean 1.06, variance 15.24",
        "maximum 25, mean 6.86",
    ):
        assert printed_in_the_paper in out
    models = json.loads((shared / "expected" / "tags-math-sx.json").read_text())["models"]
    columns = {tuple(model["table_1"]) for model in models.values() if "table_1" in model}
    table = pd.read_csv(clone / "figures" / "table-1.csv", index_col="rank")
    assert {tuple(table[name]) for name in ("linear", "max", "log-exp")} == columns
    assert table.loc[3].tolist() == ["integration", "linear-algebra", "calculus"]
    assert len(list((clone / "figures").glob("figure-*.png"))) == 4

"""The results as Markdown tables and a plot."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from benchmarks.costs import Pass
from benchmarks.measure import Figures
from benchmarks.suites import CLUSTERS, MODELS, PASS_PEERS

Row = Iterable[object]


def _table(header: str, rows: Iterable[Row]) -> str:
    lines = [header.split(" | "), ["---"] * len(header.split(" | ")), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _time(figures: Figures) -> str:
    seconds = figures["seconds"]
    return f"{seconds * 1000:.0f} ms" if seconds < 0.5 else f"{seconds:.3g} s"


def _cell(figures: Figures) -> str:
    passes = f", {figures['passes']} passes" if "passes" in figures else ""
    return f"{_time(figures)}{passes}, {figures['peak_bytes'] / 1e9:.2f} GB"


def _target(
    work: str, ours: Figures, peer: Figures, least: float, cell: Callable[[Figures], str] = _cell
) -> Row:
    ratio = peer["seconds"] / ours["seconds"]
    return work, cell(ours), cell(peer), f"{ratio:.3g}", f"{least:.3g}", _met(ratio >= least)


def _met(met: bool) -> str:
    return "met" if met else "**missed**"


def _targets(results: Figures) -> Iterator[Row]:
    if main := results.get("main"):
        for way, least in (("resident", 20), ("streamed", 10)):
            for model in MODELS:
                work = f"{model}, {way}, against SciPy Algorithm 1"
                yield _target(work, main[model][way], main[model]["scipy"], least)
        yield _target("linear, against `eigsh`", main["two threads"], main["eigsh"], 3)
        for name, title in PASS_PEERS.items():
            ours, peer = main["passes"]["two threads"], main["passes"][name]
            yield _target(f"One resident pass, against {title}", ours, peer, 2, _time)
        two = main["two threads"]
        yield _target(
            "Two threads, against one", main["threads"]["two"], main["threads"]["one"], 1.7, _time
        )
        yield _target("Two processes, against two threads", main["two processes"], two, 1 / 1.5)
        held = main["memory"]["bytes_an_incidence"]
        yield "Resident bytes an incidence", f"{held:.1f}", "", "", "at most 8", _met(held <= 8)
    if ingest := results.get("ingest"):
        yield _target(
            "`ingest --memory 2GB`, against DuckDB", ingest["dhcent"], ingest["duckdb"], 1
        )
    for name, pair in results.get("xgi", {}).items():
        yield _target(f"`rank` on {name}, against XGI", pair["dhcent"], pair["xgi"], 1)


def _other_workloads(results: Figures) -> Iterator[Row]:
    workloads = results.get("published", {}) | (
        {"10M items": results["wide"]} if "wide" in results else {}
    )
    for name, found in workloads.items():
        pairs = {
            model: (found[model]["resident"], found[model]["scipy"])
            for model in MODELS
            if model in found
        }
        if "eigsh" in found:
            pairs["linear, against `eigsh`"] = (found["two threads"], found["eigsh"])
        for work, (ours, peer) in pairs.items():
            ratio = f"{peer['seconds'] / ours['seconds']:.3g}"
            yield name, f"{found['nodes']:,}", work, _cell(ours), _cell(peer), ratio


def _whole_runs(runs: Figures) -> str:
    return _table(
        "Input | Incidences | Whole command | Of which solve | Blocks resident | Peak memory",
        (
            (
                name,
                f"{run['incidences']:,}",
                _time(run),
                f"{run['solve_seconds']:.3g} s",
                f"{run['resident_blocks']} of {run['blocks']}",
                f"{run['peak_bytes'] / 1e9:.2f} GB",
            )
            for name, run in runs.items()
        ),
    )


def _large(results: Figures) -> Iterator[tuple[str, Figures]]:
    names = {"main": "1M items", "wide": "10M items"}
    return ((title, results[name]) for name, title in names.items() if name in results)


def _limits(results: Figures) -> Iterator[Row]:
    """In millions of incidences a second."""
    for title, found in _large(results):
        limits = found["limits"]
        for threads in ("one thread", "two threads"):
            rate = found["incidences"] / found["passes"][threads]["seconds"]
            rates = (limits[threads]["uniform"], best := limits[threads]["actual"], rate)
            cells = (f"{each / 1e6:,.0f}" for each in rates)
            in_order = f"{limits[threads]['bytes_in_order'] / 1e9:.0f} GB/s"
            yield f"{title}, {threads}", in_order, *cells, f"{rate / best:.0%}"


def _phases(profile: Figures) -> Iterator[Row]:
    for name, (one, two) in profile["phases"].items():
        yield name, f"{one * 1000:.0f} ms", f"{two * 1000:.0f} ms", f"{one / two:.2f}"


def _cost_checks(results: Figures) -> Iterator[Row]:
    for title, found in _large(results):
        sizes, costs = (found["incidences"], found["nodes"]), found["costs"]
        read = (Pass(*sizes, 1, 2).bytes_read, costs["streamed"]["bytes_read"])
        yield title, "MB read, every block streamed", *(f"{size / 1e6:.0f}" for size in read)
        for count in CLUSTERS:
            model, run = Pass(*sizes, count, count), costs[f"{count} workers"]
            sent = (model.bytes_sent, run["bytes_sent"])
            yield title, f"MB sent, {count} workers", *(f"{size / 1e6:.0f}" for size in sent)
            yield title, f"Tasks, {count} workers", model.tasks, f"{run['tasks']:.3g}"


def _prediction(wide: Figures) -> Iterator[Row]:
    model = Pass(incidences=100e9, nodes=10e6, workers=100, lanes=800)
    rate = wide["incidences"] / wide["passes"]["two threads"]["seconds"] / 2
    yield "Bytes read, if every block streams", f"{model.bytes_read / 1e9:.0f} GB"
    yield "Bytes sent", f"at most {model.bytes_sent / 1e9:.0f} GB"
    yield "Tasks", f"{model.tasks:,}"
    sweeping = model.incidences / model.lanes / rate
    yield f"Sweeping, at {rate / 1e6:.0f}M incidences a second a thread", f"{sweeping:.1f} s"
    handing = 8 * model.nodes * model.workers / (10e9 / 8)
    yield "Handing x to every worker, if all fetch it over one 10 Gb/s link", f"{handing:.1f} s"


def _by_size(results: Figures) -> Figures:
    largest = {"1B, `--memory 4GB`": results["billion"]} if "billion" in results else {}
    return results.get("sizes", {}) | largest


def tables(results: Figures) -> Iterator[str]:
    machine = results["machine"]
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    yield f"{machine['cpu']}, {machine['cores']} cores, {machine['memory'] / 2**30:.0f} GiB"
    yield versions
    yield _table("Work | dhcent | Peer | Times faster | Target | Outcome", _targets(results))
    yield _table(
        "Data | Nodes | Model | dhcent | Peer | Times faster",
        _other_workloads(results),
    )
    yield _whole_runs(_by_size(results))
    yield _whole_runs(results.get("shapes", {}))
    yield _table(
        "Workload | Reading in order | Updates at random | In the store's order | A pass | Share",
        _limits(results),
    )
    if main := results.get("main"):
        gain = 2 * main["threads"]["one"]["seconds"] / main["threads"]["two solves"]["seconds"]
        yield f"Two separate one-thread solves gain {gain:.2f} from running at once."
    if profile := results.get("profile"):
        yield _table("Phase | One thread | Two threads | Gain", _phases(profile))
    yield _table("Workload | A pass | Model | Measured", _cost_checks(results))
    if wide := results.get("wide"):
        yield _table("A pass | Predicted", _prediction(wide))


def draw_scaling(results: Figures, path: Path) -> None:
    from matplotlib.figure import Figure

    runs = [run for name, run in _by_size(results).items() if "text" not in name]
    rows = [run["rows"] for run in runs]
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    times, memory = figure.subplots(1, 2)
    times.loglog(rows, [run["seconds"] for run in runs], "o-", label="from log to all scores")
    times.loglog(rows, [run["solve_seconds"] for run in runs], "s-", label="of which the solve")
    memory.semilogx(rows, [run["peak_bytes"] / 1e9 for run in runs], "o-", label="peak")
    budgets = [run["budget"] / 1e9 for run in runs]
    memory.semilogx(rows, budgets, "k_", markersize=18, label="--memory")
    memory.set_ylim(0)
    for axes, label in ((times, "seconds"), (memory, "GB")):
        axes.set(xlabel="rows", ylabel=label)
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
    figure.savefig(path, dpi=110)

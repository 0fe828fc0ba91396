"""A run's model and guarantee in plain words. ``run`` is as in run.json."""

from __future__ import annotations

from decimal import ROUND_UP, Context
from typing import Any

from dhcent.text.plain import plural

END_OF_CERTAINTY = "the order from here on is not certain"


def describe_selection(run: dict[str, Any]) -> str | None:
    """Which baskets a slice has. ``run`` may also be a hypergraph's facts."""
    if not (chosen := run["source"].get("selection")):
        return None
    words = [f"from {chosen['since']}"] if "since" in chosen else []
    words += [f"before {chosen['until']}"] if "until" in chosen else []
    words += (f"where {text}" for text in chosen.get("where", ()))
    words += (f"that hold {item}" for item in chosen.get("containing", ()))
    words += [f"of {chosen['by']} {chosen['value']}"] if "by" in chosen else []
    return f"{plural(run['baskets'], 'basket')} {', '.join(words)}"


def describe_append(last: dict[str, Any]) -> str:
    skipped = f"; {plural(last['files_skipped'], 'file')} had been read before"
    skipped *= bool(last["files_skipped"])
    if not last["rows"]:
        return f"nothing{skipped}"
    files = f" from {plural(last['files'], 'file')}" * bool(last["files"])
    return (
        f"{plural(last['rows'], 'row')}{files}: {plural(last['new_baskets'], 'new basket')}, "
        f"{last['late_baskets']:,} with late rows, {plural(last['new_nodes'], 'new node')}{skipped}"
    )


def describe_guarantee(run: dict[str, Any]) -> str:
    if run["guarantee"] == "none":
        return f"Guarantee: none ({_why_no_guarantee(run)})."
    reason = {
        "connected": "rho = 1 and connected",
        "dominant": "rho = 1, and one component provably wins",
    }.get(run["guarantee"], f"rho = {run['rho']:.4g} < 1")
    return f"Guarantee: the answer is unique ({reason})."


def describe_certainty(run: dict[str, Any]) -> str | None:
    """None where the guarantee has said all there is to say."""
    if run["error_bound"] is None:
        return None if run["guarantee"] == "none" else "No error bound, so no rank is certain."
    count = run["certain_ranks"]
    ranks = f"The top {count:,} ranks are certain"
    if count == run["nodes"]:
        ranks = "Every rank is certain"
    elif count < 2:
        ranks = "Only the top rank is certain" if count else "Not even the top rank is certain"
    return f"{ranks}, and no score is off by more than {_rounded_up(run['error_bound'])} of itself."


def _rounded_up(bound: float) -> str:
    return f"{float(Context(2, ROUND_UP).create_decimal_from_float(bound)):.1e}"


def describe_outcome(run: dict[str, Any]) -> str:
    state = "converged" if run["converged"] else "NOT CONVERGED"
    return f"{state} at pass {run['passes']:,}, residual {run['residual']:.1e}"


def explain_model(run: dict[str, Any]) -> str:
    """What the model rewards, for a reader who has not seen the equations."""
    known = {
        "linear": "A hyperedge scores the sum of its nodes' scores. This rewards nodes that are "
        "often in large hyperedges with other central nodes.",
        "log-exp": "A hyperedge scores the product of its nodes' scores. This rewards nodes in "
        "small hyperedges in which every member is central.",
        "max": "A hyperedge scores about as its best node does. This rewards nodes that often "
        "appear with a very central node, whatever the hyperedge's size.",
        "damped": "A hyperedge scores the sum of its nodes' scores, and a node the square root of "
        "its hyperedges' total. This narrows the lead of the most central, and scores every node.",
        "geometric": "A hyperedge scores the geometric mean of its nodes' scores. This rewards "
        "nodes in hyperedges of any size in which every member is central, and scores every node.",
        "powers": "The four functions f, g, phi and psi are powers, with these exponents.",
    }
    return known.get(run["model"], "The four functions were given in Python.")


def explain_guarantee(run: dict[str, Any]) -> str:
    """``describe_guarantee`` for the same reader."""
    if run["guarantee"] == "none":
        doubt = "There may be other answers, and some scores may be zero."
        return f"None: {_why_no_guarantee(run)}. {doubt}"
    reason = {
        "connected": "rho = 1 and the nodes that are ranked are all connected",
        "dominant": "one connected part is provably stronger than the others, which score zero",
    }.get(run["guarantee"], f"every step shrinks the error (rho = {run['rho']:.4g})")
    return f"There is exactly one answer, whatever the starting point, because {reason}."


def _why_no_guarantee(run: dict[str, Any]) -> str:
    if run["rho"] is None:
        return "the theory covers only models made of powers"
    if run["rho"] > 1:
        return f"a step can enlarge the error (rho = {run['rho']:.4g})"
    if min(run["exponents"][name] for name in ("f", "g", "phi", "psi")) < 0:
        return "rho = 1, but one of the functions decreases"
    return "rho = 1, and the hypergraph is in several parts, of which none was proved the strongest"

"""A run's model and guarantee in plain words. ``run`` is as in run.json."""

from __future__ import annotations

from typing import Any


def describe_guarantee(run: dict[str, Any]) -> str:
    if run["guarantee"] == "connected":
        return "Guarantee: the answer is unique (rho = 1 and connected)."
    if run["guarantee"] == "contractive":
        text = f"Guarantee: the answer is unique (rho = {run['rho']:.4g} < 1)."
        if run["error_bound"] is not None:
            text += f" Relative error at most {run['error_bound']:.1e};"
            text += f" top ranks that are certain: {run['certain_ranks']:,}."
        return text
    return f"Guarantee: none ({_why_no_guarantee(run)})."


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
        "powers": "The four functions f, g, phi and psi are powers, with these exponents.",
    }
    return known.get(run["model"], "The four functions were given in Python.")


def explain_guarantee(run: dict[str, Any]) -> str:
    """``describe_guarantee`` for the same reader."""
    unique = "There is exactly one answer, whatever the starting point, because"
    if run["guarantee"] == "connected":
        return f"{unique} rho = 1 and the nodes that are ranked are all connected."
    if run["guarantee"] == "contractive":
        text = f"{unique} every step shrinks the error (rho = {run['rho']:.4g})."
        if run["error_bound"] is not None:
            text += f" Each node's score is within a relative {run['error_bound']:.1e} of it."
            text += f" Top ranks that are certain: {run['certain_ranks']:,}."
        return text
    doubt = "There may be other answers, and some scores may be zero."
    return f"None: {_why_no_guarantee(run)}. {doubt}"


def _why_no_guarantee(run: dict[str, Any]) -> str:
    if run["rho"] is None:
        return "the theory covers only models made of powers"
    if run["rho"] > 1:
        return f"a step can enlarge the error (rho = {run['rho']:.4g})"
    if min(run["exponents"][name] for name in ("f", "g", "phi", "psi")) < 0:
        return "rho = 1, but one of the functions decreases"
    return "this model (rho = 1) needs a connected hypergraph, and this one is in several parts"

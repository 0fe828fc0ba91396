"""A run's model and guarantee in plain words. ``run`` is as in run.json."""

from __future__ import annotations

from typing import Any


def describe_model(run: dict[str, Any]) -> str:
    settings = run["settings"]
    if "powers" in settings:
        return "powers " + ",".join(f"{exponent:.4g}" for exponent in settings["powers"])
    given = [f" ({name} = {settings[name]:g})" for name in ("p", "alpha") if name in settings]
    return run["model"] + "".join(given)


def describe_guarantee(run: dict[str, Any]) -> str:
    if run["guarantee"] == "connected":
        return "Guarantee: the answer is unique (rho = 1 and connected)."
    if run["guarantee"] == "contractive":
        text = f"Guarantee: the answer is unique (rho = {run['rho']:.4g} < 1)."
        if run["error_bound"] is not None:
            text += f" Relative error at most {run['error_bound']:.1e};"
            text += f" top ranks that are certain: {run['certain_ranks']:,}."
        return text
    if run["rho"] is None:
        return "Guarantee: none (the model is not homogeneous)."
    if run["rho"] > 1:
        return f"Guarantee: none (rho = {run['rho']:.4g} > 1)."
    decreasing = min(run["exponents"][name] for name in ("f", "g", "phi", "psi")) < 0
    reason = "a function decreases" if decreasing else "disconnected"
    return f"Guarantee: none (rho = 1, but {reason})."

"""What a hyperedge gives each of its nodes, and how much of that each member put in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dhcent.arrays.block import offsets_of
from dhcent.arrays.ids import IdIndex, unify
from dhcent.errors import InputError
from dhcent.kernels.types import Floats, Ints
from dhcent.models import Exponents, Function, exponent_of, probe
from dhcent.scores.record import ResultRecord
from dhcent.solve.operator.vectors import log_of, log_power

_LOG_LEAST = -660.0  # of a hyperedge's score that was written with all its digits
_STEP = 1e-5  # relative, for the slope of a custom phi


class UnexplainableError(InputError):
    """A saved result lacks what it takes to divide its scores."""


@dataclass(frozen=True)
class Split:
    """Some hyperedges, each divided among its members."""

    offsets: Ints
    members: Ints  # as rows of the table of nodes
    portions: Floats  # each member's; a hyperedge's sum to 1
    log_amounts: Floats  # of w f(y), for each hyperedge


@dataclass(frozen=True)
class Contributions:
    """Every array has an entry for each node, the best first."""

    index: IdIndex
    log_inputs: Floats  # of what it puts into a hyperedge
    log_scores: Floats
    f: Function
    exponents: Exponents | None
    log_mu: float
    may_lack_weights: bool

    def __sizeof__(self) -> int:
        return self.index.__sizeof__() + 16 * len(self.log_inputs)

    def split(self, edges: pa.Table) -> Split:
        """None of ``edges`` may be empty."""
        lists = edges["nodes"].combine_chunks()
        sizes = lists.value_lengths().to_numpy()
        offsets, members = offsets_of(sizes), self.index.find(lists.flatten())
        starts, portions = offsets[:-1], self.log_inputs[members]
        peaks = np.maximum.reduceat(portions, starts)
        is_idle = peaks == -np.inf  # where no member puts anything in, all count alike
        portions -= np.repeat(np.where(is_idle, 0.0, peaks), sizes)
        portions[np.repeat(is_idle, sizes)] = 0.0
        totals = np.add.reduceat(np.exp(portions, out=portions), starts)
        portions /= np.repeat(totals, sizes)
        logs = log_of(edges["score"].to_numpy())
        is_lost = logs < _LOG_LEAST
        if self.exponents and (self.may_lack_weights or is_lost.any()):
            found = self._log_scores_from(starts, members, portions, peaks + np.log(totals))
            if self.may_lack_weights and not np.allclose(found[~is_lost], logs[~is_lost], 0, 1e-6):
                raise _lacks_weights()
            logs = np.where(is_lost, found, logs)
        return Split(offsets, members, portions, log_amounts(edges, self.f, logs))

    def _log_scores_from(
        self, starts: Ints, members: Ints, portions: Floats, log_totals: Floats
    ) -> Floats:
        """The hyperedges' scores, by their equation."""
        assert self.exponents is not None
        if not (self.exponents.product or self.exponents.mean):
            return log_power(log_totals, self.exponents.psi) - self.log_mu
        terms = np.zeros(len(members))
        np.multiply(portions, self.log_scores[members], out=terms, where=portions > 0)
        means, has_input = np.add.reduceat(terms, starts), log_totals > -np.inf
        if self.exponents.mean:
            return np.where(has_input, means, -np.inf) - self.log_mu
        return np.where(has_input, means, 0.0) * np.exp(log_totals) - self.log_mu


def contributions_of(result: ResultRecord) -> Contributions:
    scores, run = result.scores, result.facts
    f, nodes, weights = model_f(result), scores.node_table(), scores.node_weights()
    if weights is None and "node_weights" in run["source"]:
        raise _lacks_weights()
    values = nodes["score"].to_numpy()
    logs, exponents = log_of(values), run["exponents"] and Exponents.from_stored(run["exponents"])
    if exponents is None:
        assert scores.phi is not None
        inputs = _log_inputs(scores.phi, values)
    elif exponents.product or exponents.mean:  # a product hangs on each of its factors alike
        inputs = np.zeros(len(logs))
    else:
        inputs = log_power(logs, exponents.phi)
    inputs = inputs if weights is None else inputs + log_of(weights)
    index = IdIndex(unify([nodes["node"]]))
    return Contributions(index, inputs, logs, f, exponents, run["log_mu"], "weighted" not in run)


def model_f(result: ResultRecord) -> Function:
    if result.scores.f is None:
        raise UnexplainableError(
            "A saved result does not hold a custom model's f. Explain a fresh one."
        )
    return result.scores.f


def log_amounts(edges: pa.Table, f: Function, log_scores: Floats) -> Floats:
    """The logs of ``w f(y)``."""
    exponent = exponent_of(f)
    if exponent is None:
        logs = log_of(np.asarray(f(np.exp(log_scores)), np.float64))
    else:  # a steep power would underflow
        logs = log_power(log_scores, exponent)
    return logs + log_of(edges["weight"].to_numpy())


def _log_inputs(phi: Function, scores: Floats) -> Floats:
    """Of phi(x). Parts of a sum mean nothing if some are negative: then of x times phi's slope."""
    inputs, known = np.zeros(len(scores)), scores[scores > 0]
    values = probe(phi, known)
    if not (values >= 0).all():
        values = np.abs(probe(phi, known * (1 + _STEP)) - probe(phi, known * (1 - _STEP)))
    inputs[scores > 0] = np.nan_to_num(values)
    return log_of(inputs)


def _lacks_weights() -> InputError:
    return UnexplainableError(
        "This result was ranked with node weights, which the release that saved it did not keep, "
        "so its companions cannot be found. Rank the input again."
    )

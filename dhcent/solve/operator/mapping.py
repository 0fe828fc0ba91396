"""The map T(x) = g(B W f(y)), y = psi(B' N phi(x)) normalised, applied in a sweep on Dask."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dhcent.arrays.allocation import new_vector
from dhcent.arrays.block import frozen
from dhcent.execution.spans import Spans, within
from dhcent.kernels.sweep import PRODUCT_TWOS, gather_sums, scatter_sums
from dhcent.kernels.types import Floats
from dhcent.kernels.vectors import take_logs
from dhcent.models import Model, exponent_of, known_exponents
from dhcent.solve.operator.lanes import Lanes, NumberedBlocks
from dhcent.solve.operator.sweepers import (
    LOG_PRODUCT_START,
    CallableSweeper,
    MeanSweeper,
    Partial,
    PowerSweeper,
    Sweeper,
    apply_checked,
    log_edge_norm,
    merge_partials,
)
from dhcent.solve.operator.vectors import (
    NodeVector,
    log_norm,
    log_of,
    log_power,
    normalise,
    relative_change,
)

MakeSweeper = Callable[[Floats], Sweeper]


@dataclass(frozen=True)
class Evaluation:
    point: NodeVector
    image: NodeVector  # T(point), normalised
    residual: float
    log_image_norm: float  # of T(point), with y not normalised where the model is homogeneous
    log_mu: float | None  # None if the sweep did not give it as a by-product
    log_roundings: float = 0.0  # as in Partial


class Operator:
    def __init__(
        self,
        model: Model,
        norm: float,
        node_weights: Floats | None,
        excluded: NDArray[np.intp],
        lanes: Lanes,
        spans: Spans,
    ) -> None:
        """``excluded`` lists the nodes that are held at zero, in order."""
        self.model, self.norm, self.lanes, self.spans = model, norm, lanes, spans
        self.exponents = exponents = known_exponents(model)
        self.node_weights, self.excluded = node_weights, excluded
        self._log_weights = None if node_weights is None else log_of(node_weights)
        self.make_sweeper: MakeSweeper = partial(CallableSweeper, model)
        if exponents is not None:
            onward = exponents.phi
            if exponents.product and node_weights is not None:
                onward = float(node_weights.min(where=node_weights > 0, initial=1.0))
            sensitivity = min(max(exponents.g, 0.0), 1.0) * min(max(onward, 0.0), 1.0)
            self.make_sweeper = partial(PowerSweeper, exponents, sensitivity)
            if exponents.mean:
                self.make_sweeper = partial(MeanSweeper, exponents)

    def neglect_nothing(self) -> None:
        """From now on, count even the hyperedges that are too small to move a visible score."""
        if self.exponents is not None and not self.exponents.mean:
            self.make_sweeper = partial(PowerSweeper, self.exponents, 0.0)

    def normalised(self, logs: Floats) -> NodeVector:
        logs[self.excluded] = -np.inf
        return normalise(logs, self.norm, self.spans)[0]

    def evaluate(self, x: NodeVector) -> Evaluation:
        terms, shift = self.node_terms(x)
        log_mu: float | None
        roundings = 0.0
        if (exponents := self.exponents) is not None:
            parts = self._fused_parts(terms)
            roundings = sum(part.log_roundings for part in parts)
            logs, halvings = new_vector(len(terms)), PRODUCT_TWOS * exponents.product
            fill = partial(self._fill_log_g, exponents.g, parts, halvings, logs)
            image, log_size = normalise(logs, self.norm, self.spans, fill)
            log_size += shift * exponents.f * exponents.g
            log_mu = log_edge_norm(1, *parts) + shift - LOG_PRODUCT_START * exponents.product
            if exponents.f != 1 or self.norm != 1:
                log_mu = None
        else:
            # f must see y at unit norm. Only the identity lets its sums be scaled afterwards.
            first = 0.0 if exponent_of(self.model.f) == 1 else self.log_mu(x)
            work = partial(_unfused_sums, self.make_sweeper, self.norm, first)
            sums = self.lanes.sweep(work, partial(merge_partials, self.norm), terms)
            log_mu = sums.log_edge_norm
            scale = math.exp(first - log_mu) if math.isfinite(log_mu) else 0.0
            logs = self.log_g(Partial(sums.sums * scale, None, log_mu))
            image, log_size = normalise(logs, self.norm, self.spans)
        residual = relative_change(x.values, image.values, self.norm, self.spans)
        return Evaluation(x, image, residual, log_size, log_mu, roundings)

    def log_image(self, logs: Floats) -> tuple[Floats, float]:
        """For powers: ``log T(exp(logs))`` with nothing normalised, and its ``log_roundings``."""
        assert self.exponents is not None
        terms, top = self._log_terms(logs, self.exponents.phi)
        parts, image = self._fused_parts(terms), new_vector(len(logs))
        self.spans.map(partial(self._fill_log_g, self.exponents.g, parts, 0, image))
        image += top * self.exponents.psi * self.exponents.f * self.exponents.g
        return image, sum(part.log_roundings for part in parts)

    def signed_product(self, vector: Floats, log_lambda: float) -> Floats:
        """The linear model's matrix B W B' N, over about its eigenvalue, times any vector."""
        weights = self.node_weights
        log_top = 0.0 if weights is None else math.log(weights.max())
        terms = vector if weights is None else vector * (weights / weights.max())
        work = partial(_signed_sums, math.exp(log_top - log_lambda))
        sums = self.lanes.sweep(work, partial(merge_partials, 1), terms).sums
        sums = np.require(sums, requirements="W")
        sums[self.excluded] = 0.0
        return sums

    def _fused_parts(self, terms: Floats) -> list[Partial]:
        work, merge = partial(_fused_sums, self.make_sweeper), partial(merge_partials, 1)
        return self.lanes.sweep_to_parts(work, merge, terms)

    def eigenvalues(self, last: Evaluation) -> tuple[float, float]:
        """The logs of lambda and mu. Takes a sweep if the evaluation lacks mu."""
        log_mu = self.log_mu(last.point) if last.log_mu is None else last.log_mu
        degree = self.exponents.f * self.exponents.g if self.exponents else 0.0
        return last.log_image_norm - degree * log_mu, log_mu

    @property
    def closing_sweeps(self) -> int:
        return int(self.exponents is not None and (self.exponents.f != 1 or self.norm != 1))

    def log_mu(self, x: NodeVector) -> float:
        terms, shift = self.node_terms(x)
        work = partial(_edge_norm, self.make_sweeper, self.norm)
        return self.lanes.sweep(work, partial(_merge_norms, self.norm), terms) + shift

    def node_terms(self, x: NodeVector) -> tuple[Floats, float]:
        """``N phi(x)`` as the sweepers take it, and what to add to their ``edge_logs``."""
        weights, exponents = self.node_weights, self.exponents
        if exponents is not None and exponents.mean:
            return self._mean_terms(x.logs), 0.0
        if exponents is not None and not exponents.product:
            terms, top = self._log_terms(x.logs, exponents.phi)
            return terms, top * exponents.psi
        if exponents is not None:
            terms = new_vector(len(x.logs))
            self.spans.map(lambda span: np.minimum(x.logs[span], 0.0, out=terms[span]))
        else:
            terms = np.zeros(len(x.values))
            wanted = np.ones(len(terms), bool)
            wanted[self.excluded] = False
            terms[wanted] = apply_checked(self.model, "phi", x.values[wanted])
        if weights is not None:
            with np.errstate(over="ignore"):
                terms = np.multiply(weights, terms, out=np.zeros(len(terms)), where=weights > 0)
        terms[self.excluded] = np.nan if exponents is None else -np.inf
        return terms, 0.0

    def log_g(self, sums: Partial) -> Floats:
        """The logs of ``g`` of the node sums."""
        logs = np.full(len(sums.sums), -np.inf)
        if self.exponents is not None:
            self.spans.map(partial(self._fill_log_g, self.exponents.g, [sums], 0, logs))
            return logs
        wanted = np.ones(len(logs), bool)
        wanted[self.excluded] = False
        logs[wanted] = log_of(apply_checked(self.model, "g", sums.sums[wanted]))
        return logs

    def _fill_log_g(
        self, g: float, parts: list[Partial], halvings: int, out: Floats, span: slice
    ) -> None:
        """A span of ``log_g`` of the parts' total divided by ``2 ** halvings``."""
        sums, logs = merge_partials(1, *(part[span] for part in parts)), out[span]
        take_logs(frozen(sums.sums), halvings, g if sums.logs is None else 1.0, logs)
        if sums.logs is not None:
            extreme = np.flatnonzero(sums.logs > -np.inf)
            logs[extreme] = np.logaddexp(logs[extreme], sums.logs[extreme] - halvings * math.log(2))
            logs[:] = log_power(logs, g)
        logs[within(span, self.excluded)] = -np.inf

    def _mean_terms(self, logs: Floats) -> Floats:
        if (weights := self.node_weights) is None:
            return logs
        # Only their ratios matter. Centred, neither the least nor the greatest leaves the range.
        least = weights.min(where=weights > 0, initial=math.inf)
        terms = np.zeros((len(logs), 2))
        terms[:, 1] = weights / (math.sqrt(least) * math.sqrt(weights.max()))
        np.multiply(terms[:, 1], logs, out=terms[:, 0], where=weights > 0)
        return terms

    def _log_terms(self, logs: Floats, phi: float) -> tuple[Floats, float]:
        """The logs of ``N x ** phi`` less their largest, and that largest."""
        terms = new_vector(len(logs))

        def fill(span: slice) -> float:
            log_power(logs[span], phi, terms[span])
            if self._log_weights is not None:
                terms[span] += self._log_weights[span]
            return terms[span].max()

        if not math.isfinite(top := float(np.max(self.spans.map(fill)))):
            return terms, 0.0
        self.spans.map(lambda span: np.subtract(terms[span], top, out=terms[span]))
        return terms, top


def _fused_sums(
    make_sweeper: Callable[[Floats], Any], terms: Floats, blocks: NumberedBlocks
) -> Partial:
    sweeper = make_sweeper(terms)
    totals = [sweeper.add_fused(block) for _, block in blocks]
    return sweeper.partial(log_norm(np.array(totals), 1))


def _signed_sums(scale: float, terms: Floats, blocks: NumberedBlocks) -> Partial:
    terms, sums = frozen(terms), np.zeros(len(terms))
    for _, block in blocks:
        totals = np.empty(len(block))
        gather_sums(block.offsets, block.members, terms, totals)
        scatter_sums(block.offsets, block.members, totals * scale * block.weights, sums)
    return Partial(sums, None, 0.0)


def _unfused_sums(
    make_sweeper: MakeSweeper, norm: float, log_mu: float, terms: Floats, blocks: NumberedBlocks
) -> Partial:
    sweeper, norms = make_sweeper(terms), []
    for _, block in blocks:
        logs = sweeper.edge_logs(block)
        norms.append(log_norm(logs, norm))
        sweeper.add_scores(block, logs - log_mu if math.isfinite(log_mu) else logs)
    return sweeper.partial(log_norm(np.array(norms), norm))


def _edge_norm(
    make_sweeper: MakeSweeper, norm: float, terms: Floats, blocks: NumberedBlocks
) -> float:
    sweeper = make_sweeper(terms)
    return _merge_norms(norm, *(log_norm(sweeper.edge_logs(block), norm) for _, block in blocks))


def _merge_norms(norm: float, *log_norms: float) -> float:
    return log_norm(np.array(log_norms), norm)

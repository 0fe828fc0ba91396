"""Small logs, and their scores by a dense eigensolver."""

import io

import numpy as np
import pandas as pd
import pytest


def random_log(seed, baskets=40):
    random = np.random.default_rng(seed)
    rows = [(b, item) for b in range(baskets) for item in (0, *random.integers(1, 15, 3))]
    frame = pd.DataFrame(rows, columns=["basket", "item"])
    data = frame.to_csv(index=False).encode()
    return data, dense_scores(data)


def dense_scores(*logs):
    frame = pd.concat(pd.read_csv(io.BytesIO(data)) for data in logs)
    b = pd.crosstab(frame["item"].to_numpy(), frame["basket"].to_numpy()).clip(upper=1)
    x = np.abs(np.linalg.eigh(b @ b.T)[1][:, -1])
    return pytest.approx(dict(zip(b.index, x / x.sum(), strict=True)), abs=1e-6)


def scores_of(result):
    return dict(zip(result.nodes["node"], result.nodes["score"], strict=True))

"""Random histories of a store, against pandas and a fresh ingest of what should remain."""

import shutil

import numpy as np
import pandas as pd
import pytest

import dhcent
from tests.growth import COLUMNS, assert_is, baskets_of, quietly, timed_log

pytestmark = pytest.mark.usefixtures("small_blocks")

KINDS = [
    {},
    {"weight": "amount"},
    {"weight": "amount", "min_size": 2, "max_size": 3},
    {"weight": "amount", "keep_duplicates": True},
]
STEPS = ("add", "late", "correct", "rename", "delete", "remove", "purge", "restore", "readmit")


class History:
    """A folder of files and its store, beside a model of the rows that the store should hold."""

    def __init__(self, seed, root):
        self.random, self.kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
        self.has_text_ids, self.folder, self.store = seed % 3 == 0, root / "log", root / "shop"
        self.folder.mkdir()
        self.files, self.made = {}, 0
        # By generation: the rows of the files then synced, and the ids that each removal took.
        self.states = {}

    @property
    def current(self):
        return self.states[max(self.states)] if self.states else (None, {})

    @property
    def rows(self):
        synced, removals = self.current
        return synced[~synced["basket"].isin(set().union(*removals.values()))]

    def write(self, log, name=None):
        self.made += 1
        name = name or f"{self.made}.{self.random.choice(['csv', 'parquet'])}"
        getattr(log, f"to_{name.rpartition('.')[2]}")(self.folder / name, index=False)
        self.files[name] = log

    def some_file(self):
        return self.random.choice(sorted(self.files))

    def sync(self, readmit=None):
        options = self.kind | COLUMNS | {"sync": True, "readmit": readmit}
        graph = quietly(dhcent.read, self.folder, store=self.store, **options)
        removals = {at: ids for at, ids in self.current[1].items() if at != readmit}
        self.note(graph, pd.concat(self.files.values(), ignore_index=True), removals)

    def note(self, graph, synced, removals):
        self.states[graph.last_change()["generation"]] = synced, removals

    def add(self):
        log = timed_log(self.random, baskets=40)
        log["basket"] += 1000 * self.made
        log.loc[log["item"] > 20, "item"] += 200 * self.made  # some are this file's alone
        if self.has_text_ids:
            log = log.assign(
                basket="b" + log["basket"].astype(str), item="i" + log["item"].astype(str)
            )
        self.write(log)
        self.sync()

    def late(self):
        """These rows are of earlier baskets, which may have been removed."""
        log = self.files[self.some_file()]
        late = log.sample(4, replace=True, random_state=self.random)
        self.write(
            late.assign(
                item=log["item"].sample(4, replace=True, random_state=self.random).to_numpy()
            )
        )
        self.sync()

    def correct(self):
        log = self.files[name := self.some_file()]
        if self.random.random() < 0.5:
            (self.folder / name).unlink()
            del self.files[name]
            name = None
        self.write(log.sample(frac=0.8, random_state=self.random).eval("amount = amount + 1"), name)
        self.sync()

    def rename(self):
        name = self.some_file()
        (self.folder / name).rename(self.folder / f"x{name}")
        self.files[f"x{name}"] = self.files.pop(name)
        self.sync()

    def delete(self):
        if len(self.files) < 4:
            return self.add()
        (self.folder / (name := min(self.files, key=lambda name: name.lstrip("x")))).unlink()
        del self.files[name]
        self.sync()

    def remove(self, purge=False):
        rows = self.rows
        began, row = (
            rows.groupby("basket")["at"].transform("min"),
            rows.sample(random_state=self.random).iloc[0],
        )
        since, until = began[row.name], began[row.name] + pd.Timedelta(days=15)
        holds = rows["basket"].isin(rows["basket"][rows["item"] == row["item"]])
        selection, chosen = [
            ({"since": since, "until": until}, (began >= since) & (began < until)),
            ({"containing": row["item"]}, holds),
            (
                {"where": f"shop = {row['shop']}", "since": since},
                (rows["shop"] == row["shop"]) & (began >= since),
            ),
        ][self.random.integers(3)]
        graph = quietly(dhcent.remove, self.store, purge=purge, **selection)
        change, ids, (synced, removals) = (
            graph.last_change(),
            set(rows["basket"][chosen]),
            self.current,
        )
        assert change["removed_baskets"] == len(ids)
        self.states = {} if purge else self.states
        self.note(graph, synced, removals | {change["generation"]: ids})

    def purge(self):
        self.remove(purge=True)

    def restore(self):
        if len(earlier := sorted(self.states)[:-1]):
            generation = int(self.random.choice(earlier))
            given = None if generation == earlier[-1] else generation
            self.note(dhcent.restore(self.store, generation=given), *self.states[generation])

    def readmit(self):
        if removals := sorted(self.current[1]):
            self.sync(readmit=int(self.random.choice(removals)))

    def check(self):
        rows, kind, graph = self.rows, self.kind, dhcent.open_store(self.store)
        sizes = {key: kind[key] for key in ("min_size", "max_size") if key in kind}
        expected = baskets_of(rows, kind.get("weight"), **sizes)
        assert_is(graph, expected, rows["item"].astype(str), "keep_duplicates" in kind)
        fresh = quietly(dhcent.Hypergraph.from_dataframe, rows, **kind, **COLUMNS).info()
        info = graph.info(verify=True)
        facts = (
            "nodes hyperedges incidences baskets baskets_filtered isolated_nodes largest_component"
        )
        assert [info[fact] for fact in facts.split()] == [fresh[fact] for fact in facts.split()]
        assert [state["generation"] for state in info["history"]] == sorted(self.states)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_a_store_is_what_should_remain_after_each_step(seed, tmp_path):
    history = History(seed, tmp_path)
    for step in ("add", "add", *history.random.permutation([*STEPS, "remove", "restore", "add"])):
        getattr(history, step)()
        history.check()
    shutil.rmtree(history.folder)  # the store needs none of its input
    history.check()

"""``dhcent.read?`` in a notebook is enough, and so for every public name."""

import doctest
import inspect
from functools import cached_property

import matplotlib
import pytest
from matplotlib import pyplot
from numpydoc.docscrape import NumpyDocString

import dhcent


def public_names():
    for module in (dhcent, dhcent.plot):
        for name in sorted(set(module.__all__) - {"__version__"}):
            yield (
                f"{module.__name__}.{name}".removeprefix("dhcent."),
                (item := getattr(module, name)),
            )
            for parent in item.__mro__ if inspect.isclass(item) else ():
                for member, value in vars(parent).items():
                    is_ours = parent.__module__.startswith("dhcent") and member[0] != "_"
                    if is_ours and hasattr(value, "__get__"):  # not a dataclass's default
                        yield f"{name}.{member}", getattr(item, member)


PUBLIC = dict(public_names())
EXAMPLES = {
    name: test
    for name, item in PUBLIC.items()
    if (test := doctest.DocTestParser().get_doctest(item.__doc__ or "", {}, name, None, 0)).examples
}


def parameters(name):
    item = PUBLIC[name]
    if isinstance(item, property | cached_property) or not callable(item):
        return []
    if inspect.isclass(item) and issubclass(item, Exception) and "__init__" not in vars(item):
        return []
    return [p for p in inspect.signature(item).parameters.values() if p.name != "self"]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_describes_exactly_the_parameters(name):
    assert (PUBLIC[name].__doc__ or "").strip()
    parsed = NumpyDocString(inspect.cleandoc(PUBLIC[name].__doc__))
    assert parsed["Summary"]
    listed = [each for entry in parsed["Parameters"] for each in entry.name.split(", ")]
    assert sorted(listed) == sorted(parameter.name for parameter in parameters(name))
    assert [entry.name for entry in parsed["Parameters"] if not (entry.type and entry.desc)] == []
    assert inspect.Parameter.VAR_KEYWORD not in {parameter.kind for parameter in parameters(name)}


def test_the_main_names_have_examples():
    main = """read open_store centrality compare load_result generate connect preflight Model
        Hypergraph Result Hypergraph.from_edges Hypergraph.from_dataframe Hypergraph.from_incidence
        Result.explain"""
    assert set(main.split()) - set(EXAMPLES) == set()
    assert {"plot.top_nodes", "Result.nodes", "Model.named", "Comparison.to_text"} <= set(PUBLIC)


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(EXAMPLES[name], out=report.append)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed, "".join(report)

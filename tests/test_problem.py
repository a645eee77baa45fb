import copy
import dataclasses
import doctest
import inspect
import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest

import bioecon
from bioecon.model.problem_file import bundled_problems


def test_problems_and_results_cannot_be_changed(seal):
    assert seal.with_parameters(a=20).parameters["a"] == 20
    assert seal.parameters["a"] == 15
    result = seal.simulate()
    table = result.table
    table.loc[0, "X"] = 0
    assert result.table["X"][0] == 2530208
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.title = ""
    with pytest.raises(TypeError):
        seal.parameters["a"] = 1


def public_functions():
    seen = set()  # several classes may inherit one method
    for name in bioecon.__all__:
        thing = getattr(bioecon, name)
        members = inspect.getmembers(thing) if isinstance(thing, type) else [("", thing)]
        for member, function in members:
            if inspect.isfunction(function) and not member.startswith("_") and function not in seen:
                seen.add(function)
                marks = [pytest.mark.long] if ".assess(" in function.__doc__ else []
                yield pytest.param(function, id=f"{name}.{member}".rstrip("."), marks=marks)


@pytest.mark.parametrize("function", [*public_functions()])
def test_a_public_function_documents_itself_and_its_example_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    for name in signature.parameters.keys() - {"self"}:
        assert f"\n    {name}: " in text
    assert "Raises:" in text and ("Returns:" in text or signature.return_annotation is None)
    names = {"bioecon": bioecon, "pd": pd}
    example = doctest.DocTestParser().get_doctest(text, names, function.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_every_result_type_can_be_imported_for_annotations(seal):
    for name, method in inspect.getmembers(bioecon.Problem):
        if inspect.isfunction(method) and not name.startswith("_"):
            assert method.__annotations__["return"] in [*bioecon.__all__, "Self"]
    assert isinstance(seal.simulate(), bioecon.Trajectory)


def test_a_result_survives_pickling_with_its_warnings():
    result = bioecon.load("bering-bowhead").montecarlo({"K": "uniform(11000, 12000)"}, draws=20)
    assert pickle.loads(pickle.dumps(result)).warnings == result.warnings != ()


@pytest.mark.parametrize("name", ["harp-seal", "gray-whale", "harp-seal-existence"])
def test_a_mapping_loads_like_its_file(name, monkeypatch):
    path = bundled_problems()[name]
    monkeypatch.chdir(path.parent)
    document = tomllib.loads(path.read_text("utf-8"))
    before = copy.deepcopy(document)
    assert bioecon.load(document).simulate().table.equals(bioecon.load(name).simulate().table)
    assert document == before


def test_a_mapping_may_hold_arrays_and_frames():
    data = pd.DataFrame({"year": np.arange(2000, 2003), "catch": [1, 2, 3]})
    document = {"extends": "schaefer", "parameters": {"K": np.int64(50)}, "history": {"data": data}}
    assert bioecon.load(document).simulate().table["N"][:2].tolist() == [50, 49]


@pytest.mark.parametrize(
    ("problem", "said"),
    [
        ({"extends": "schaefer", "paramters": {}}, "the problem: paramters: .*'parameters'"),
        ({"extends": "schaefer", "parameters": {3: 1}}, "the problem: parameters"),
        ({}, "states.NAME"),
        (3, "not int"),
    ],
)
def test_a_faulty_mapping_names_its_key(problem, said):
    with pytest.raises(bioecon.InputError, match=said):
        bioecon.load(problem)

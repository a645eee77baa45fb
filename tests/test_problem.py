import dataclasses

import pytest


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

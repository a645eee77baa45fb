from dataclasses import replace

import numpy as np
import pytest

import bioecon
from bioecon.optimum.steady.search import System


@pytest.mark.slow
def test_compare_fails_when_the_analytic_point_is_wrong(cli, monkeypatch):
    right = System.points

    def for_another_rate(system, rates):
        return {
            r: [replace(p, discount=r) for p in right(system, [r + 1e-3])[r + 1e-3]] for r in rates
        }

    monkeypatch.setattr(System, "points", for_another_rate)
    run = cli("compare log-utility --format csv")
    assert run.status == 1 and "FAILED" in run.err
    assert set(run.table.query("check == 'pinned'")["status"]) == {"differs"}


@pytest.mark.slow
def test_the_free_run_is_as_long_as_the_slowest_root_needs():
    """With log utility the stock's gap shrinks by the factor alpha each year."""
    table = bioecon.load("log-utility").with_parameters(alpha=0.93).compare(0.01).table
    years = table.loc[table["check"] == "free", "horizon"].iloc[0]
    assert years == int(2 * np.log(1e-6) / np.log(0.93))


@pytest.mark.long
def test_a_rate_that_starts_from_its_neighbour_has_the_value_that_it_has_alone():
    problem = bioecon.load("log-utility")
    together = problem.compare([0.02, 0.1]).details["bellman"]
    alone = problem.compare(0.1).details["bellman"]
    assert set(together["status"]) == {"agrees"}
    assert np.isclose(together["bellman"].iloc[1], alone["bellman"].iloc[0], rtol=1e-6)

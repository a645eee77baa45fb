import numpy as np
import pytest
import synthetic

import bioecon


def test_each_statistic_equals_its_definition(write):
    text = """extends = "schaefer"
    [statistics]
    average = "mean(N, 1995, 2005)"
    slope = "trend(N, 1995, 2005)"
    least = "lowest(N, 1990, 2000)/N[1991]"
    when = "year_of_lowest(N, 1990, 2020)"
    """
    problem = bioecon.load(write("p.toml", text)).with_parameters(r=synthetic.R, K=synthetic.K)
    row = problem.with_catches(synthetic.fishery()).simulate().details["summary"].iloc[0]
    stock = synthetic.schaefer()
    assert row[["average", "slope", "least", "when"]].tolist() == pytest.approx(
        [
            stock[5:16].mean(),
            np.polyfit(range(11), np.log(stock[5:16]), 1)[0],
            stock[:11].min() / stock[1],
            1990 + stock.argmin(),
        ]
    )

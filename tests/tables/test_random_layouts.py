"""One known table, written in random ways, gives its right totals or a refusal."""

import csv
from random import Random

import pandas as pd
import pytest

import bioecon
from bioecon import InputError

YEARS, STOCKS, GEARS = range(2001, 2006), ["Blue snapper", "Red eel"], ["boats", "shore"]
YEAR_FORMS = ["{}", "[{}]", "X{}", "{}*", "{}.0", "31/12/{}"]
PERIOD_FORMS = ["{}Q{}", "{}-0{}", "{}.{}", "{}M0{}"]
NUMBER_FORMS = ["{:.1f}", "{:,.1f}", "{:.1f} F", "{:,.2f} (e)"]


def catch(year, stock, gear, half):
    return (
        990.5 + 7 * (year - 2000) ** 2 + 1000 * STOCKS.index(stock) + 300 * GEARS.index(gear) + half
    )


def written(random):
    """The rows of a file, and the answers that a user who knows it would give."""
    pick = random.choice
    stock_name = pick(["stock", "Species (Name)", "NMFS Name", "FishStock", "x"])
    halves, totals = pick([True, False]), pick([None, "Total", "All gears", ""])
    form, number = pick(PERIOD_FORMS if halves else YEAR_FORMS), pick(NUMBER_FORMS).format
    times = {
        form.format(year, half): (year, [half] if halves else [1, 2])
        for year in pick([YEARS, YEARS[::-1]])
        for half in ([1, 2] if halves else [1])
    }

    def cell(time, stock, gear):
        year, parts = times[time]
        gears = [gear] if gear in GEARS else GEARS
        return number(sum(catch(year, stock, g, half) for g in gears for half in parts))

    groups = [(stock, gear) for stock in STOCKS for gear in [*GEARS, totals] if gear is not None]
    answers, shape = {"stock": STOCKS[0], "repeated": "sum"}, pick(["long", "across", "wide"])
    if shape == "long":
        header = ["Year", stock_name, "gear", pick(["catch", "Landings (t)", "tonnes"]), "flag"]
        rows = [[t, s, g, cell(t, s, g), pick(["", "F"])] for s, g in groups for t in times]
        order = random.sample(range(5), 5)
        header, *rows = ([row[k] for k in order] for row in [header, *rows])
        random.shuffle(rows)
    elif shape == "across":
        flags = pick([[], ["S"]])
        header = [stock_name, "gear", *(text for t in times for text in [t, *flags])]
        rows = [
            [s, g, *(x for t in times for x in [cell(t, s, g), *"E" * len(flags)])]
            for s, g in groups
        ]
    else:
        header = ["Year", "gear", *STOCKS]
        rows = [
            [t, g, *(cell(t, s, g) for s in STOCKS)]
            for _, g in groups[: len(groups) // 2]
            for t in times
        ]
    if random.random() < 0.3:
        answers["where"] = {"gear": GEARS}
    if random.random() < 0.25:  # a user who forgets, or mistypes
        answers |= pick([{"stock": None}, {"repeated": None}, {"stock": "Blue whale"}])
    above = pick([[], [["Table 3. Landings, 2001 to 2005"], []], [["# made up"]]])
    return [*above, header, *rows, *pick([[], [["Source: none"]]])], answers


@pytest.mark.long
def test_right_totals_or_a_refusal(tmp_path, caplog):
    caplog.set_level("INFO", "bioecon")
    stock, read = bioecon.load("schaefer"), 0

    def totals(stocks):
        return [
            sum(catch(y, s, g, h) for s in stocks for g in GEARS for h in (1, 2)) for y in YEARS
        ]

    for seed in range(400):
        random = Random(seed)
        (rows, answers), path = written(random), tmp_path / f"{seed}.csv"
        if seed % 10:
            with path.open(
                "w", newline="", encoding=random.choice(["utf-8-sig", "utf-16"])
            ) as file:
                csv.writer(file, delimiter=random.choice(",;\t")).writerows(rows)
        else:
            pd.DataFrame(map(pd.Series, rows)).to_excel(
                path := path.with_suffix(".xlsx"), header=False, index=False
            )
        caplog.clear()
        try:
            history = stock.with_catches(path, **answers)._model.history
        except InputError:
            continue
        # Adding every row with no stock named is what was asked, so long as that is said.
        assert answers["stock"] or "Red eel" in caplog.text, seed
        expected = totals(STOCKS[:1] if answers["stock"] else STOCKS)
        assert history.data.sum(axis=1).to_dict() == pytest.approx(dict(zip(YEARS, expected))), seed
        read += 1
    assert read > 280

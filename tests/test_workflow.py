"""From a synthetic catch file to advice: saved fits and the report."""

import html
import os
import re
import shutil
import subprocess
import tomllib

import numpy as np
import pytest
import synthetic

import bioecon


@pytest.fixture(scope="module")
def fitted():
    return bioecon.load("schaefer").with_catches(synthetic.fishery()).fit(bootstrap=200, seed=5)


@pytest.fixture
def saved(fitted, tmp_path):
    fitted.save(tmp_path / "first.toml")
    (tmp_path / "elsewhere").mkdir()
    return (tmp_path / "first.toml").rename(tmp_path / "elsewhere" / "stock.toml")


def priced(path):
    return bioecon.load(path).with_payoff("10*C").with_discount(0.05)


def test_a_saved_fit_states_its_origin_and_can_be_repeated(fitted, saved):
    document = tomllib.loads(saved.read_text())
    assert (
        document["format"],
        document["estimates"]["version"],
        document["estimates"]["seed"],
    ) == (1, bioecon.__version__, 5)
    assert document["estimates"]["final"]["N"] == pytest.approx(
        synthetic.schaefer(*fitted.estimates.values())[-1]
    )
    assert bioecon.load(saved).fit().estimates == pytest.approx(fitted.estimates, rel=1e-6)


def test_uncertainty_reaches_the_steady_state_and_the_path(fitted, saved):
    draws = fitted.details["draws"]
    stock = draws["K"] * (1 - 0.05 / draws["r"]) / 2
    harvest = draws["r"] * stock * (1 - stock / draws["K"])
    row = priced(saved).steady_state().table.iloc[0]
    np.testing.assert_allclose(
        row[["N_lower", "N_upper", "C_lower", "C_upper"]].astype(float),
        [*np.percentile(stock, [2.5, 97.5]), *np.percentile(harvest, [2.5, 97.5])],
    )
    path = priced(saved).optimize(horizon=20)
    assert path.table["year"][0] == 2020
    np.testing.assert_allclose(
        path.table.loc[10, ["N_lower", "N_upper"]], np.percentile(stock, [2.5, 97.5])
    )
    first = draws["final"] * (1 + draws["r"] * (1 - draws["final"] / draws["K"])) - stock
    values = 10 * (first + harvest * (1.05 ** -np.arange(1.0, 20)).sum() + stock / 1.05**19)
    np.testing.assert_allclose(
        path.details["summary"].loc[0, ["npv_lower", "npv_upper"]].astype(float),
        np.percentile(values, [2.5, 97.5]),
    )


def test_one_table_sets_the_optimum_beside_msy_pbr_and_the_70_percent_rule(saved):
    table = (
        priced(saved)
        .scenarios(horizon=30)
        .table.set_index("scenario")
        .loc[["optimum", "msy", "pbr", "70% rule"]]
    )
    assert ((table["npv_lower"] < table["npv"]) & (table["npv"] < table["npv_upper"])).all()


def test_a_value_that_is_set_replaces_its_draws(saved):
    row = priced(saved).with_parameters(r=0.5, K=1000).steady_state().table.iloc[0]
    assert row["N"] == pytest.approx(450) and "N_lower" not in row


def test_a_saved_fit_keeps_its_lags(tmp_path):
    whale = (
        bioecon.load("delay-difference").with_parameters(K=4000).with_catches(synthetic.fishery())
    )
    index = (
        whale.simulate()
        .table.rename(columns={"N": "absolute"})[["year", "absolute"]]
        .assign(cv=0.01)
    )
    whale.with_surveys(index).fit("K", bootstrap=10).save(tmp_path / "whale.toml")
    later = bioecon.load(tmp_path / "whale.toml").scenarios(
        only="moratorium", horizon=20, replicates=0
    )
    catches = (
        synthetic.fishery().set_index("year")["catch"].reindex(range(1990, 2040), fill_value=0)
    )
    np.testing.assert_allclose(
        later.details["paths"]["N"],
        whale.with_catches(catches).simulate().table["N"][30:],
        rtol=1e-6,
    )


ATTACK = "</pre></title><script>document.title='run'</script><img src=x onerror=alert(1)> $\\bad{$"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    quoted = "'''" + ATTACK + "'''"
    (folder / "stock.toml").write_text(
        f'extends = "schaefer"\ntitle = {quoted}\nsource = {quoted}\n[states.N]\nlabel = {quoted}\n'
        '[economics]\npayoff = "10*C - 0.02*C^2"\ndiscount = 0.05\n[scenarios."<script>"]\nrule '
        '= "msy"\n'
    )
    result = (
        bioecon.load(folder / "stock.toml")
        .with_catches(synthetic.fishery())
        .report(folder / "report.html", horizon=30, replicates=200)
    )
    assert result.passed
    return folder / "report.html"


def test_the_report_is_whole_escaped_and_repeatable(report, tmp_path):
    page = report.read_text()
    assert re.findall("<h2>(.*?)</h2>", page)[:3] == ["Findings", "Model", "Fit to the surveys"]
    assert "<script" not in page and "<img src=x" not in page and "&lt;script&gt;" in page
    assert all(
        target.startswith(("data:", "#")) for target in re.findall(r'(?:src|href)="([^"]*)', page)
    )
    (tmp_path / "problem.toml").write_text(
        html.unescape(re.search('<pre id="problem">(.*?)</pre>', page, re.S)[1])
    )
    value = bioecon.load(tmp_path / "problem.toml").optimize(horizon=30).notes[0]
    assert value in html.unescape(page)


def test_the_report_holds_only_what_the_problem_supports(cli):
    run = cli("report bering-bowhead --output whale.html --format csv")
    assert run.status == 0
    assert run.table["section"].tolist() == [
        "Reconstruction",
        "History",
        "Equilibria and MSY",
        "Published values",
    ]


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_renders_in_a_browser(report, tmp_path):
    # A copy, with a probe in place of the policy that forbids all scripts.
    probe = """<script>onload = () => { document.body.dataset.probe = [
        [...document.images].filter(i => i.naturalWidth > 500).length, document.images.length,
        [...document.querySelectorAll("mfrac")]
            .filter(f => f.getBoundingClientRect().height > 20).length,
        document.documentElement.scrollWidth - innerWidth].join() }</script>"""
    (tmp_path / "probed.html").write_text(
        re.sub('<meta http-equiv="Content-Security[^>]*>', probe, report.read_text())
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    page = subprocess.run(
        ["chromium", *flags, "--dump-dom", (tmp_path / "probed.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    drawn, images, fractions, overflow = map(
        int, re.search('data-probe="(.*?)"', page)[1].split(",")
    )
    assert drawn == images >= 5 and fractions > 3 and overflow <= 0
    assert "<title>run</title>" not in page

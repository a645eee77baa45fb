"""The report, from a synthetic catch file."""

import html
import os
import re
import shutil
import subprocess

import pytest
import synthetic

import bioecon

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

"""The report, from a synthetic catch file."""

import html
import json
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


@pytest.mark.slow
def test_the_report_is_whole_escaped_and_repeatable(report, tmp_path):
    page = report.read_text()
    assert re.findall("<h2>(.*?)</h2>", page)[:2] == ["Recommendation", "Findings"]
    assert re.findall("<h2>(.*?)</h2>", page)[-1] == "Model and derivation"
    assert page.count("<script") == 1 and "<img src=x" not in page and "&lt;script&gt;" in page
    assert all(
        target.startswith(("data:", "#")) for target in re.findall(r'(?:src|href)="([^"]*)', page)
    )
    (tmp_path / "problem.toml").write_text(
        html.unescape(re.search('<pre id="problem">(.*?)</pre>', page, re.S)[1])
    )
    value = bioecon.load(tmp_path / "problem.toml").optimize(horizon=30).notes[0]
    assert value in html.unescape(page)


@pytest.mark.slow
def test_the_report_holds_only_what_the_problem_supports(cli):
    run = cli("report bering-bowhead --output whale.html --format csv")
    assert run.status == 0
    assert run.table["section"].tolist() == [
        "Reconstruction",
        "History",
        "Equilibria and MSY",
        "Published values",
    ]


@pytest.mark.slow
def test_the_report_speaks_in_words(report):
    page = re.sub("<(style|script|pre).*?</\\1>|<[^>]*>", " ", report.read_text(), flags=re.S)
    assert "chance of collapse" in page[: page.index("Findings")]
    assert not re.findall(r"`|rho\^t|b.over.bmsy|npv|\w+_(?:lower|error)", page)


# The report runs in a frame, under its own policy, and the page around it works the slider.
PROBE = """<iframe src="{report}" {sandbox} style="width:{width}px"></iframe>
<script>onload = () => {{
    const page = frames[0].document, all = query => [...page.querySelectorAll(query)];
    const seen = query => all(query).filter(one => one.getBoundingClientRect().height > 0);
    const look = () => ({{
        rate: seen("output strong").map(one => one.textContent),
        text: seen("p[data-frame]").map(one => one.textContent),
        path: seen("g[data-frame] polyline").map(one => one.getAttribute("points")),
        rest: all("g.chosen line").map(one => one.getAttribute("y1")),
    }});
    const before = look(), range = page.getElementById("rate");
    range.value = range.max;
    range.dispatchEvent(new Event("input"));
    const heights = all("mo").filter(o => o.textContent == "(")
        .map(o => o.getBoundingClientRect().height);
    document.body.textContent = JSON.stringify({{
        before, after: look(), sliders: seen("input").length, title: page.title,
        images: all("img").map(one => one.naturalWidth),
        stretch: Math.max(...heights) / Math.min(...heights.filter(Boolean)),
        overflow: page.documentElement.scrollWidth - frames[0].innerWidth,
    }});
}}</script>"""


def browse(report, folder, width, sandbox=""):
    probe = folder / "probe.html"
    probe.write_text(PROBE.format(report=report.as_uri(), width=width, sandbox=sandbox))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={folder / 'profile'}",
    ]
    page = subprocess.run(
        [*command, probe.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", page, re.S)[1]))


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.slow
def test_the_slider_redraws_the_path_and_the_steady_state(report, tmp_path):
    seen = browse(report, tmp_path, 1000)
    before, after = seen["before"], seen["after"]
    assert (before["rate"], after["rate"], seen["sliders"]) == (["5%"], ["10%"], 1)
    assert all(before[part] and before[part] != after[part] for part in before)
    assert len(seen["images"]) >= 5 and min(seen["images"]) > 500 and seen["title"] != "run"
    assert seen["stretch"] > 1.4 and seen["overflow"] <= 0


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.slow
def test_it_fits_a_phone_and_reads_without_scripts(report, tmp_path):
    seen = browse(report, tmp_path, 360, 'sandbox="allow-same-origin"')
    assert seen["before"] == seen["after"] and seen["before"]["rate"] == ["5%"]
    assert len(seen["before"]["path"]) == 2 and seen["sliders"] == 0 and seen["overflow"] <= 0


@pytest.mark.long
def test_the_report_solves_nothing_twice(monkeypatch, tmp_path):
    from bioecon.optimum.steady.search import System
    from bioecon.optimum.sweep import Chain

    searched, solved = [], []
    points, solve = System.points, Chain.solve
    monkeypatch.setattr(
        System,
        "points",
        lambda own, rates, *a, **k: searched.extend(rates) or points(own, rates, *a, **k),
    )
    monkeypatch.setattr(
        Chain, "solve", lambda own, model, rate: solved.append(rate) or solve(own, model, rate)
    )
    assert bioecon.load("harp-seal").report(tmp_path / "r.html", horizon=10, replicates=0).passed
    assert sorted(searched) == sorted(solved) == [0, 0.02, 0.04, 0.06, 0.08, 0.1]

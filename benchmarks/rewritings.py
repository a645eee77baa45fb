"""One problem has one answer, however it is written: problems against their rewritings.

Each seed from FIRST to LAST, both included, gives a problem and about ten rewritings of it. The
exit status is 1 if any answers disagree.
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path

import tomli_w
from joblib import Parallel, delayed

TESTS = str(Path(__file__).parents[1] / "tests")


def find_battery():
    """Put the tests first on the path, since their package has the name of this script."""
    sys.path[:] = [TESTS, *(path for path in sys.path if path != TESTS)]


def run(seed, names, commands):
    """Print one seed's disagreements as they are found, and return its counts by heading."""
    find_battery()
    from rewritings.trials import Trial

    trial = Trial(seed)
    counts = defaultdict(Counter)
    for name in names:
        rewritten = trial.rewritten(name)
        if rewritten is None:
            continue
        counts["rewritten problems"][name] += 1
        for command in trial.commands(name, rewritten):
            if command not in commands:
                continue
            began = time.process_time()
            findings = trial.findings(rewritten, command)
            counts["comparisons"][command] += 1
            counts["CPU seconds"][trial.source.name] += time.process_time() - began
            for finding in findings:
                heading = "disagreements" if finding.is_disagreement else "counted apart"
                counts[heading][f"{command}: {finding.kind}"] += 1
                if finding.is_disagreement:
                    line = f"{seed} {trial.source.name} {name} {command}: {finding.kind}"
                    print(f"{line}: {' '.join(finding.detail.split())}", flush=True)
    return counts


def show(seed, name):
    """Print the two documents, and the arguments with which they are solved."""
    from rewritings.answers import policy_stocks
    from rewritings.trials import Trial

    trial = Trial(seed)
    source = trial.source
    rewritten = trial.rewritten(name)
    if rewritten is None:
        raise SystemExit(f"{name} does not apply to {source.name}.")
    state, stocks = policy_stocks(source)
    moved = [rewritten.forward(source.family_of(state), stock) for stock in stocks]
    sides = [("original", source.document, stocks), (name, rewritten.document, moved)]
    for title, document, points in sides:
        print(f"# ---- {source.name}, {title}")
        print(f"# optimize --horizon {source.horizon}")
        print(f"# policy --at {state}={','.join(map(str, points))}")
        print(tomli_w.dumps(document))
    print(f"# factors {rewritten.factors}, shifts {rewritten.shifts}")


def main():
    find_battery()
    from rewritings.rewrite import COMMANDS, REWRITINGS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?")
    parser.add_argument("last", type=int, nargs="?")
    parser.add_argument("--jobs", type=int, default=-1, help="by default, every core")
    parser.add_argument("--rewriting", action="append", choices=REWRITINGS, help="only these")
    parser.add_argument("--command", action="append", choices=COMMANDS, help="only these")
    parser.add_argument("--show", choices=REWRITINGS, help="print the first seed's two documents")
    options = parser.parse_args()
    if options.first is None:
        seeds = range(106)
    elif options.last is None:
        seeds = [options.first]
    else:
        seeds = range(options.first, options.last + 1)
    if options.show:
        show(seeds[0], options.show)
        return

    names = options.rewriting or list(REWRITINGS)
    commands = options.command or COMMANDS
    headings = (
        "rewritten problems",
        "comparisons",
        "CPU seconds",
        "disagreements",
        "counted apart",
    )
    totals = {heading: Counter() for heading in headings}
    for counts in Parallel(options.jobs)(delayed(run)(seed, names, commands) for seed in seeds):
        for heading, counter in counts.items():
            totals[heading].update(counter)
    for heading, counter in totals.items():
        print(f"\n{heading}: {counter.total():.0f}")
        for label, count in sorted(counter.items()):
            print(f"  {label:<60}{count:>6.0f}")
    sys.exit(1 if totals["disagreements"] else 0)


if __name__ == "__main__":
    main()

"""Models of the size that papers use, beside CasADi with one start. It takes a list of names.

Each runs in a new process, so that parsing, building and compiling are counted. CasADi is given the
equations already parsed, and starts from a simulation with constant controls, in that run's units.
In continuous time it has one fixed mesh, and so less accuracy.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from timing import peak_megabytes, show, timed

TESTS = str(Path(__file__).parents[1] / "tests")
IMPORTS = "import sympy, pandas, scipy.optimize; from pydantic import BaseModel"


def cases():
    """The tests' module of the same name."""
    sys.path[:] = [TESTS, *sys.path]
    import research

    return research


def with_casadi(model):
    """The value from multiple shooting, or NaN. A continuous year is a few Runge-Kutta steps."""
    import casadi as ca
    import sympy as sp

    from bioecon.compile.tape import ARITHMETIC, Tape
    from bioecon.dynamics.scales import scales_of

    equations = model.equations
    clock = model.time(model.discount)
    cuts = 4 * clock.cuts if clock.is_continuous else 1
    count = clock.periods(model.spec.economics.horizon) * cuts
    inputs = model.inputs_at(clock.years(np.arange(count) / cuts))
    operations = {name: getattr(ca, name) for name in ("exp", "log", "sqrt", "floor")}
    operations |= {**ARITHMETIC, "number": ca.SX, "min": ca.fmin, "max": ca.fmax}
    operations["if_less"] = lambda a, b, x, y: ca.if_else(a < b, x, y)
    guess = scales_of(model).controls
    began = time.perf_counter()

    x = ca.SX.sym("x", len(equations.states))
    u = ca.SX.sym("u", len(equations.controls))
    now = ca.SX.sym("now", len(inputs))
    names = [*equations.variable_names, *inputs]
    known = model.values().plus(dict(zip(names, ca.vertsplit(ca.vertcat(x, u, now)))))

    def function(expressions):
        return ca.Function(
            "f", [x, u, now], [ca.vertcat(*Tape(expressions).run(operations, known))]
        )

    moves = function([*(state.motion for state in equations.states), equations.payoff])
    ends = [
        function([sp.S(end(variable)) for variable in equations.variables])
        for end in (lambda v: v.lower, lambda v: sp.oo if v.upper is None else v.upper)
    ]
    following = moves(x, u, now)
    if clock.is_continuous:
        following = ca.vertcat(x, 0)
        slope = ca.SX.zeros(following.shape)
        for weight, ahead in ((1, 0), (2, 0.5), (2, 0.5), (1, 1)):
            slope = moves(x + ahead / cuts * slope[:-1], u, now)
            fading = np.append(np.ones(x.shape[0]), clock.weight(ahead / cuts))
            following += weight / 6 / cuts * slope * fading
    step = ca.Function("step", [x, u, now], [following])

    dated = np.array([*inputs.values()])
    path = [np.array([*model.starting_values(model.values(), {}).values()], dtype=float)]
    for period in dated.T:
        moved = step(path[-1], guess / 2, period).full().ravel()[:-1]
        path.append(np.where(moved > 0, moved, path[-1]))
    start = np.vstack([np.array(path).T, np.tile(guess[:, None] / 2, count + 1)])
    units = np.maximum(np.abs(start).max(axis=1, keepdims=True), 1e-9)
    z = ca.SX.sym("z", *start.shape)
    states, controls = ca.vertsplit(z * np.tile(units, count + 1), [0, x.shape[0], len(units)])
    outcome = step.map(count)(states[:, :-1], controls[:, :-1], dated)
    scrap = function([equations.scrap or sp.S.Zero])(states[:, -1], 0, dated[:, -1])
    value = outcome[-1, :] @ clock.weight(np.arange(count) / cuts) + scrap * clock.weight(
        count / cuts
    )
    rows = [ca.vec((states[:, 1:] - outcome[:-1, :]) / np.tile(units[: x.shape[0]], count))]
    lower, upper = (end.map(count)(start[: x.shape[0], :-1], guess, dated).full() for end in ends)
    for k, variable in enumerate(equations.variables):
        if variable.upper is not None and equations.varies(variable.upper):
            upper[k] = np.inf
            most = function([variable.upper]).map(count)(states[:, :-1], controls[:, :-1], dated)
            rows.append(ca.vec(most / units[k, 0] - z[k, :-1]))
    lower, upper = (np.pad(end, ((0, 0), (0, 1)), mode="edge") for end in (lower, upper))
    lower[: x.shape[0], 0] = upper[: x.shape[0], 0] = path[0]
    size = max(abs(float(step(path[0], guess / 2, dated[:, 0])[-1])), 1e-3)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0, "max_iter": 500}
    program = {"x": ca.vec(z), "f": -value / size, "g": ca.vertcat(*rows)}
    quiet = {"print_time": False, "show_eval_warnings": False, "ipopt": options}
    solver = ca.nlpsol("peer", "ipopt", program, quiet)
    most = np.where(np.arange(program["g"].shape[0]) < rows[0].shape[0], 0, np.inf)
    x0, lbx, ubx = ((part / units).ravel("F") for part in (start, lower, upper))
    found = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=0, ubg=most)
    best = -size * float(found["f"]) if solver.stats()["success"] else np.nan
    return time.perf_counter() - began, best


def alone(job, name):
    """In this process: the seconds without imports, the value, and the peak memory."""
    import gc

    import llvmlite.binding  # noqa: F401

    import bioecon
    import bioecon.results.optimum

    gc.set_threshold(100_000)  # as the command does
    path = cases().path_of(name)
    if job == "casadi":
        import casadi as ca

        ca.nlpsol("load", "ipopt", {"x": (x := ca.SX.sym("x")), "f": x**2})
        return [*with_casadi(bioecon.load(path)._model), 0]
    return [*timed(lambda: bioecon.load(path).optimize().npv), peak_megabytes()]


def run(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    return done.stdout


def main(names):
    research = cases()
    show("Bare imports", timed(lambda: run("-c", IMPORTS), 3)[0])
    print(f"{'':16}  optimize  steady  no imports  CasADi  ratio    MB  value, and CasADi's")
    ratios = []
    for name in names or research.BEST:
        path = str(research.path_of(name))
        whole, _ = timed(lambda path=path: run("-m", "bioecon", "optimize", path))
        steady = np.nan
        if name in research.STATIONARY:
            steady, _ = timed(lambda path=path: run("-m", "bioecon", "steady", path))
        ours, value, memory = json.loads(run(__file__, "alone", "bioecon", name))
        theirs, peer, _ = json.loads(run(__file__, "alone", "casadi", name))
        if not research.is_best(name, value):
            raise SystemExit(f"{name}: {value} is not the best known value")
        ratios += [ours / theirs] if np.isfinite(peer) else []
        times = f"{whole:8.1f}{steady:8.1f}{ours:12.2f}{theirs:8.2f}{ours / theirs:7.1f}"
        print(f"{name:18}{times}{memory:6.0f}  {value:.8g}, {peer:.8g}", flush=True)
    show(f"Median ratio, over the {len(ratios)} that CasADi solved", np.median(ratios), "")


if __name__ == "__main__":
    if sys.argv[1:2] == ["alone"]:
        print(json.dumps(alone(*sys.argv[2:])))
    else:
        main(sys.argv[1:])

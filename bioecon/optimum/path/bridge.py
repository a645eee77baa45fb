"""Any Pyomo model as arrays and exact sparse derivatives.

Constraints and objective terms are grouped by the shape of their expression. SymPy differentiates
each shape once, and each group is then evaluated as whole arrays. Numbers and mutable Params
are a shape's arguments, so changing a Param rebuilds nothing.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp
from pyomo.core import (
    Block,
    ConcreteModel,
    Constraint,
    Expression,
    NumericValue,
    Objective,
    Param,
    RangeSet,
    Set,
    SetOf,
    Suffix,
    Var,
    maximize,
    value,
)
from pyomo.core.expr import numeric_expr as pe

from bioecon.compile.derivatives import gradient_of
from bioecon.compile.functions import UNARY
from bioecon.compile.tape import Tape
from bioecon.errors import InputError

Key = str | float | tuple  # a shape: an argument's name, an exponent, or (operation, *shapes)
_FUNCTIONS = {name: function for name, (function, _) in UNARY.items()}
_FUNCTIONS["log10"] = lambda x: sp.log(x) / sp.log(10)
_UNDERSTOOD = (Block, Constraint, Expression, Objective, Param, RangeSet, Set, SetOf, Suffix, Var)
_KINDS = {
    pe.SumExpression: "+",
    pe.ProductExpression: "*",
    pe.DivisionExpression: "/",
    pe.PowExpression: "^",
    pe.NegationExpression: "-",
    pe.UnaryFunctionExpression: "f",
}


@dataclass(frozen=True)
class Shape:
    """An expression in variables v0, v1, ... and constants c0, c1, ..., with its derivatives."""

    expression: sp.Expr
    value: Tape
    first: Tape
    second: Tape
    pairs: list[tuple[int, int]]  # of variables, for each second derivative that is not zero
    is_linear: bool  # its slopes are constants; a kink, too, can have no second derivative


@dataclass(frozen=True)
class Group:
    shape: Shape
    rows: np.ndarray
    variables: np.ndarray  # [argument, row], positions in x
    constants: np.ndarray  # [argument, row], positions in `Bridge.constants`

    def only(self, keep: np.ndarray) -> "Group":
        return Group(self.shape, self.rows[keep], self.variables[:, keep], self.constants[:, keep])

    def arguments(self, x: np.ndarray, constants: np.ndarray) -> dict[str, np.ndarray]:
        named = {f"v{k}": row for k, row in enumerate(x[self.variables])}
        return named | {f"c{k}": row for k, row in enumerate(constants[self.constants])}


@lru_cache(maxsize=512)
def _shape(key: Key, count: int) -> Shape:
    expression = _expression(key)
    variables = sp.symbols(f"v:{count}")
    place = {variable: k for k, variable in enumerate(variables)}
    slopes = gradient_of(expression, place.__contains__)
    first = [slopes.get(variable, sp.S.Zero) for variable in variables]
    second = {
        (i, place[variable]): derivative
        for i, slope in enumerate(first)
        for variable, derivative in gradient_of(slope, {*variables[: i + 1]}.__contains__).items()
        if derivative != 0
    }
    is_linear = all(place.keys().isdisjoint(slope.free_symbols) for slope in first)
    tapes = Tape([expression]), Tape(first), Tape(second.values())
    return Shape(expression, *tapes, list(second), is_linear)


def _expression(key: Key) -> sp.Expr:
    if not isinstance(key, tuple):
        return sp.Symbol(key) if isinstance(key, str) else sp.nsimplify(key, rational=True)
    kind, *parts = key[0], *map(_expression, key[1:])
    match kind:
        case "+":
            return sp.Add(*parts)
        case "*":
            return sp.Mul(*parts)
        case "/":
            return parts[0] / parts[1]
        case "^":
            return parts[0] ** parts[1]
        case "-":
            return -parts[0]
    return _FUNCTIONS[kind](*parts)


@lru_cache(maxsize=64)
def _kind(node_type: type) -> str | None:
    return next((kind for base, kind in _KINDS.items() if issubclass(node_type, base)), None)


class Bridge:
    """Rows are the constraints, then the terms of an objective that is to be maximised."""

    def __init__(self, model: ConcreteModel) -> None:
        for part in model.component_objects(active=True):
            if part.ctype not in _UNDERSTOOD or getattr(part, "export_enabled", bool)():
                raise InputError(
                    f"the Pyomo model's {part.name} is a {part.ctype.__name__}, which Ipopt cannot "
                    "honour. Write it with smooth constraints, or deactivate it."
                )
        self.variables = list(model.component_data_objects(Var))
        if any(not variable.is_continuous() and not variable.fixed for variable in self.variables):
            raise InputError(
                "Ipopt takes continuous variables only. Fix or relax the integer ones."
            )
        self.position = {id(variable): k for k, variable in enumerate(self.variables)}
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        objectives = list(model.component_data_objects(Objective, active=True))
        if len(objectives) != 1:
            raise InputError(f"the Pyomo model has {len(objectives)} active objectives. Keep one.")
        self.sense = 1.0 if objectives[0].sense == maximize else -1.0
        parts = [constraint.to_bounded_expression() for constraint in self.constraints]
        self._numbers: list[float] = []
        self._parameters: dict[int, tuple[int, NumericValue]] = {}
        self.groups = self._group([*(body for _, body, _ in parts), *_terms(objectives[0].expr)])
        self.row_count = sum(len(group.rows) for group in self.groups)
        self.constants = np.array(self._numbers, dtype=float)
        ends = [(v.value, v.value) if v.fixed else (v.lower, v.upper) for v in self.variables]
        ends += [(low, high) for low, _, high in parts]
        self._ends = np.tile([-np.inf, np.inf], (len(ends), 1))
        self._moving_ends = []
        for k, pair in enumerate(ends):
            for side, end in enumerate(pair):
                if isinstance(end, int | float):
                    self._ends[k, side] = end
                elif end is not None:
                    self._moving_ends.append((k, side, end))
        self.lower, self.upper = self._ends[: len(self.variables)].T
        self.row_lower, self.row_upper = self._ends[len(self.variables) :].T
        self.refresh()

    def refresh(self) -> None:
        """Take up the present values of the model's Params."""
        for slot, parameter in self._parameters.values():
            self.constants[slot] = parameter()
        for k, side, end in self._moving_ends:
            self._ends[k, side] = value(end)

    def _group(self, bodies: list[NumericValue]) -> list[Group]:
        members: dict[Key, list[tuple[int, list[int], list[int]]]] = {}
        for row, body in enumerate(bodies):
            variables: dict[int, str] = {}
            constants: dict[int, str] = {}
            members.setdefault(self._key(body, variables, constants), []).append(
                (row, list(variables), list(constants))
            )
        groups = []
        for key, found in members.items():
            rows, positions, slots = (np.array(part, dtype=int) for part in zip(*found))
            groups.append(Group(_shape(key, positions.shape[1]), rows, positions.T, slots.T))
        return groups

    def _key(self, node: NumericValue, variables: dict[int, str], constants: dict[int, str]) -> Key:
        """The shape of `node`. Its variables and constants are noted in order of appearance."""
        if (position := self.position.get(id(node))) is not None:
            return variables.get(position) or variables.setdefault(position, f"v{len(variables)}")
        kind = _kind(type(node))  # type: ignore[arg-type]
        if kind is None:
            return self._leaf(node, variables, constants)
        arguments = node.args
        if kind == "^" and isinstance(arguments[1], int | float) and _has_variables(arguments[0]):
            return (kind, self._key(arguments[0], variables, constants), float(arguments[1]))
        if kind == "f":
            kind = node.getname()
            if kind not in _FUNCTIONS:
                raise InputError(
                    f"the Pyomo model uses {kind}(). Use + - * / **, exp, log, sqrt, sin and cos."
                )
        return (kind, *[self._key(argument, variables, constants) for argument in arguments])

    def _leaf(
        self, node: NumericValue, variables: dict[int, str], constants: dict[int, str]
    ) -> Key:
        if id(node) in self._parameters:
            slot, _ = self._parameters[id(node)]
        elif isinstance(node, int | float | np.number):
            slot = len(self._numbers)
            self._numbers.append(float(node))
        elif node.is_named_expression_type():
            return self._key(node.expr, variables, constants)
        elif node.is_potentially_variable():
            raise InputError(
                f"the Pyomo model uses {node}, which cannot be differentiated. Use + - * / **, "
                "exp, log, sqrt, sin and cos."
            )
        else:
            slot = len(self._numbers)
            self._parameters[id(node)] = slot, node
            self._numbers.append(0.0)
        return constants.setdefault(slot, f"c{len(constants)}")


def _has_variables(node: NumericValue) -> bool:
    return not isinstance(node, int | float) and bool(node.is_potentially_variable())


def _terms(expression: NumericValue) -> list[NumericValue]:
    if isinstance(expression, pe.SumExpression):
        return [term for argument in expression.args for term in _terms(argument)]
    return [expression]

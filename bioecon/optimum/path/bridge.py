"""Turns any Pyomo model into arrays and exact sparse derivatives.

Constraints and objective terms are grouped by the shape of their expression. SymPy differentiates
each shape once, and each group is then evaluated as whole arrays. Numbers and mutable Params
are a shape's arguments, so changing a Param rebuilds nothing.

For example, X[5] - 0.9*X[4] and X[6] - 0.8*X[5] both have the shape v0 + c0*v1.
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

# A shape in hashable form: an argument's name, an exponent, or (operation, *keys of its operands).
Key = str | float | tuple
_FUNCTIONS = {name: function for name, (function, _) in UNARY.items()}
_FUNCTIONS["log10"] = lambda x: sp.log(x) / sp.log(10)
_UNDERSTOOD = (Block, Constraint, Expression, Objective, Param, RangeSet, Set, SetOf, Suffix, Var)
_OPERATIONS = {
    pe.SumExpression: "+",
    pe.ProductExpression: "*",
    pe.DivisionExpression: "/",
    pe.PowExpression: "^",
    pe.NegationExpression: "-",
    pe.UnaryFunctionExpression: "function",  # a key has the function's own name instead
}


@dataclass(frozen=True)
class Shape:
    """An expression in variables v0, v1, ... and constants c0, c1, ..., with its derivatives."""

    expression: sp.Expr
    value: Tape
    first: Tape  # the derivative by each variable
    second: Tape  # the second derivative by each of the `pairs`
    pairs: list[tuple[int, int]]  # of variables i >= j, whose second derivative is not zero
    is_linear: bool  # its slopes are constants; a kink, too, can have no second derivative


@dataclass(frozen=True)
class Group:
    """Rows that have one shape, and where each finds its arguments."""

    shape: Shape
    rows: np.ndarray
    variables: np.ndarray  # [argument, row], positions in x
    constants: np.ndarray  # [argument, row], positions in `Bridge.constants`

    def only(self, keep: np.ndarray) -> "Group":
        """Return the group of those rows that `keep` marks."""
        return Group(self.shape, self.rows[keep], self.variables[:, keep], self.constants[:, keep])

    def arguments(self, x: np.ndarray, constants: np.ndarray) -> dict[str, np.ndarray]:
        """Return the values of v0, v1, ... and c0, c1, ..., each with an entry for every row."""
        named = {f"v{k}": values for k, values in enumerate(x[self.variables])}
        return named | {f"c{k}": values for k, values in enumerate(constants[self.constants])}


@lru_cache(maxsize=512)
def _shape(key: Key, variable_count: int) -> Shape:
    """Differentiate twice the expression that `key` describes, and record the results as tapes."""
    expression = _expression(key)
    variables = sp.symbols(f"v:{variable_count}")
    index_of = {variable: k for k, variable in enumerate(variables)}
    gradient = gradient_of(expression, index_of.__contains__)
    first = [gradient.get(variable, sp.S.Zero) for variable in variables]
    second = {}
    for i, slope in enumerate(first):
        up_to_diagonal = set(variables[: i + 1])
        for variable, derivative in gradient_of(slope, up_to_diagonal.__contains__).items():
            if derivative != 0:
                second[i, index_of[variable]] = derivative
    return Shape(
        expression=expression,
        value=Tape([expression]),
        first=Tape(first),
        second=Tape(second.values()),
        pairs=list(second),
        is_linear=all(index_of.keys().isdisjoint(slope.free_symbols) for slope in first),
    )


def _expression(key: Key) -> sp.Expr:
    """Return the SymPy expression that `key` describes, with exponents as exact fractions."""
    if isinstance(key, str):
        return sp.Symbol(key)
    if not isinstance(key, tuple):
        return sp.nsimplify(key, rational=True)
    operation = key[0]
    operands = [_expression(operand) for operand in key[1:]]
    match operation:
        case "+":
            return sp.Add(*operands)
        case "*":
            return sp.Mul(*operands)
        case "/":
            return operands[0] / operands[1]
        case "^":
            return operands[0] ** operands[1]
        case "-":
            return -operands[0]
    return _FUNCTIONS[operation](*operands)


@lru_cache(maxsize=64)
def _operation_of(node_type: type) -> str | None:
    """Return the operation that a class of Pyomo node stands for, or None if it is none of ours."""
    for base, operation in _OPERATIONS.items():
        if issubclass(node_type, base):
            return operation
    return None


class Bridge:
    """A Pyomo model as arrays. Its rows are the constraints, then the terms of the objective.

    The vector x has an entry for each of the `variables`. `lower` and `upper` bound x, and
    `row_lower` and `row_upper` bound the constraints. `sense` is 1 if the objective is to be
    maximised, and -1 if it is to be minimised.
    """

    def __init__(self, model: ConcreteModel) -> None:
        """Read the active parts of `model`. Raise `InputError` for any that Ipopt cannot take."""
        _check_components(model)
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

        # Grouping the rows also gives each number and each Param a slot in `constants`.
        self._numbers: list[float] = []
        self._parameters: dict[int, tuple[int, NumericValue]] = {}  # by id: its slot, and itself
        bounded = [constraint.to_bounded_expression() for constraint in self.constraints]
        bodies = [body for _, body, _ in bounded]
        self.groups = self._group_by_shape([*bodies, *_terms(objectives[0].expr)])
        self.row_count = sum(len(group.rows) for group in self.groups)
        self.constants = np.array(self._numbers, dtype=float)

        bounds = [(v.value, v.value) if v.fixed else (v.lower, v.upper) for v in self.variables]
        bounds += [(low, high) for low, _, high in bounded]
        self._bounds = np.tile([-np.inf, np.inf], (len(bounds), 1))
        self._mutable_bounds = []  # those that are expressions, and may depend on Params
        for k, pair in enumerate(bounds):
            for side, bound in enumerate(pair):
                if isinstance(bound, int | float):
                    self._bounds[k, side] = bound
                elif bound is not None:
                    self._mutable_bounds.append((k, side, bound))
        # These four are views, so `refresh` changes them too.
        self.lower, self.upper = self._bounds[: len(self.variables)].T
        self.row_lower, self.row_upper = self._bounds[len(self.variables) :].T
        self.refresh()

    def refresh(self) -> None:
        """Copy the values that the model's Params have at present into the constants and bounds."""
        for slot, parameter in self._parameters.values():
            self.constants[slot] = parameter()
        for k, side, bound in self._mutable_bounds:
            self._bounds[k, side] = value(bound)

    def _group_by_shape(self, expressions: list[NumericValue]) -> list[Group]:
        """Return a group for each shape among the `expressions`, which are the rows in order."""
        members: dict[Key, list[tuple[int, list[int], list[int]]]] = {}
        for row, expression in enumerate(expressions):
            variables: dict[int, str] = {}
            constants: dict[int, str] = {}
            key = self._key(expression, variables, constants)
            members.setdefault(key, []).append((row, list(variables), list(constants)))
        groups = []
        for key, alike in members.items():
            rows = np.array([row for row, _, _ in alike], dtype=int)
            positions = np.array([positions for _, positions, _ in alike], dtype=int).T
            slots = np.array([slots for _, _, slots in alike], dtype=int).T
            groups.append(Group(_shape(key, len(positions)), rows, positions, slots))
        return groups

    def _key(self, node: NumericValue, variables: dict[int, str], constants: dict[int, str]) -> Key:
        """Return the key of the shape of `node`, and name its arguments in order of appearance.

        The names are added to `variables` by position in x, and to `constants` by slot.
        """
        position = self.position.get(id(node))
        if position is not None:
            if position not in variables:
                variables[position] = f"v{len(variables)}"
            return variables[position]
        operation = _operation_of(type(node))  # type: ignore[arg-type]
        if operation is None:
            return self._leaf_key(node, variables, constants)
        operands = node.args
        if operation == "^":
            base, exponent = operands
            if isinstance(exponent, int | float) and _has_variables(base):  # it joins the shape
                return (operation, self._key(base, variables, constants), float(exponent))
        if operation == "function":
            operation = node.getname()
            if operation not in _FUNCTIONS:
                raise InputError(
                    f"the Pyomo model uses {operation}(). Use + - * / **, exp, log, sqrt, sin and "
                    "cos."
                )
        return (operation, *[self._key(operand, variables, constants) for operand in operands])

    def _leaf_key(
        self, node: NumericValue, variables: dict[int, str], constants: dict[int, str]
    ) -> Key:
        """Return the key of a number, a Param or a named Expression, as `_key` does.

        A number gets a new slot each time, and a Param keeps one slot, which `refresh` fills.
        """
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
            self._parameters[id(node)] = (slot, node)
            self._numbers.append(0.0)
        return constants.setdefault(slot, f"c{len(constants)}")


def _check_components(model: ConcreteModel) -> None:
    """Raise `InputError` for an active component that would be ignored in solving `model`."""
    for part in model.component_objects(active=True):
        is_for_solver = isinstance(part, Suffix) and part.export_enabled()
        if part.ctype not in _UNDERSTOOD or is_for_solver:
            raise InputError(
                f"the Pyomo model's {part.name} is a {part.ctype.__name__}, which Ipopt cannot "
                "honour. Write it with smooth constraints, or deactivate it."
            )


def _has_variables(node: NumericValue) -> bool:
    return not isinstance(node, int | float) and bool(node.is_potentially_variable())


def _terms(expression: NumericValue) -> list[NumericValue]:
    """Return the terms of a sum, and of any sums among them. Anything else is a single term."""
    if isinstance(expression, pe.SumExpression):
        return [term for argument in expression.args for term in _terms(argument)]
    return [expression]

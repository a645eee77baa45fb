"""Reading the harvest off the equations, for a problem that does not state it.

    X - H           H is an amount, and is itself the harvest
    G(X f(E))       the effort E leaves the share f of the stock, so it takes X (1 - f)
    X - q E X       the effort is in one product with a stock, and takes what that product loses
    X + U           a control that only adds, or moves no stock, takes nothing

A stock may be measured from another origin, so that X - c stands for X in each of these.
Anything else is left for the user to say.
"""

from collections.abc import Sequence

import sympy as sp

from bioecon.compile.functions import nodes
from bioecon.model.variables import names_in, without_lags


def harvest_in(
    following: Sequence[sp.Expr], stocks: set[str], controls: Sequence[sp.Symbol]
) -> sp.Expr | None:
    """The total that the controls take in a year. None if the equations leave it open."""
    following = [without_lags(equation) for equation in following]
    parts: list[sp.Expr | None] = []
    used = [names_in(equation) for equation in following]
    for control in controls:
        moved = [equation for equation, names in zip(following, used) if control.name in names]
        if all(_only_adds(equation, control, stocks) for equation in moved):
            continue
        products = [_products(equation, control, stocks, controls) for equation in moved]
        if not all(products):
            parts.append(control)
        elif (taken := _before_growth(moved, products[0][0], controls, stocks)) is not None:
            parts.append(taken)
        else:
            parts += [_loss(found, controls, stocks) for found in products]
    return None if not parts or None in parts else sp.Add(*dict.fromkeys(parts))


def takes_nothing(
    following: Sequence[sp.Expr], stocks: set[str], controls: Sequence[sp.Symbol]
) -> bool:
    return all(
        _only_adds(one, control, stocks)
        for one in following
        for control in one.free_symbols & {*controls}
    )


def _only_adds(equation: sp.Expr, control: sp.Symbol, stocks: set[str]) -> bool:
    terms = [term for term in sp.Add.make_args(equation) if term.has(control)]
    return not any(
        names_in(term) & stocks or term.has(sp.Add) or term.could_extract_minus_sign()
        for term in terms
    )


def _is_stock(factor: sp.Expr, stocks: set[str]) -> bool:
    """Whether `factor` vanishes with the stocks."""
    if factor.is_Pow:
        return not factor.exp.could_extract_minus_sign() and _is_stock(factor.base, stocks)
    if factor.is_Add or factor.is_Mul:
        return (all if factor.is_Add else any)(_is_stock(part, stocks) for part in factor.args)
    return factor.is_Symbol and factor.name in stocks


def _is_shifted_stock(factor: sp.Expr, stocks: set[str], controls: Sequence[sp.Symbol]) -> bool:
    """Whether `factor` is X - c, or a positive power of it."""
    base, exponent = factor.as_base_exp()
    return not exponent.could_extract_minus_sign() and _state_in(base, stocks, controls) is not None


def _state_in(factor: sp.Expr, stocks: set[str], controls: Sequence[sp.Symbol]) -> sp.Symbol | None:
    """The state X, if `factor` is X itself or X from another origin, X - c."""
    varying = [
        term for term in sp.Add.make_args(factor) if names_in(term) & stocks or term.has(*controls)
    ]
    if len(varying) == 1 and varying[0].is_Symbol and varying[0].name in stocks:
        return varying[0]
    return None


def _products(
    equation: sp.Expr, control: sp.Symbol, stocks: set[str], controls: Sequence[sp.Symbol]
) -> list[sp.Expr]:
    """The products in which `control` acts on a stock; none if it is anywhere an amount."""
    found = []
    holding = {control}
    loose = {control}
    for node in nodes([equation]):
        if holding.isdisjoint(node.args):
            continue
        holding.add(node)
        others = [part for part in node.args if node.is_Mul and part not in holding]
        if any(
            _is_stock(part, stocks) or _is_shifted_stock(part, stocks, controls) for part in others
        ):
            found.append(node)
        elif control in node.args and any(_is_stock(1 / part, stocks) for part in others):
            return []  # as in X (1 - H/X)
        elif not loose.isdisjoint(node.args):
            loose.add(node)
    return [] if equation in loose else found


def _idle(expression: sp.Expr, controls: Sequence[sp.Symbol]) -> sp.Expr:
    powers = [node for node in nodes([expression]) if node.is_Pow and node.base in controls]
    return expression.xreplace(dict.fromkeys([*powers, *controls], sp.S.Zero))


def _before_growth(
    moved: Sequence[sp.Expr], product: sp.Expr, controls: Sequence[sp.Symbol], stocks: set[str]
) -> sp.Expr | None:
    for left in (f for f in product.args if f.has(*controls) and _idle(f, controls) == 1):
        own = list(left.free_symbols & set(controls))
        for stock in product.args:
            state = _state_in(stock, stocks, controls)
            if state is None:
                continue
            origin = state - stock
            escapement = {state: origin + stock * left}
            if all(_idle(e, own).xreplace(escapement) == e for e in moved):
                return stock * (1 - left)
    return None


def _loss(
    products: Sequence[sp.Expr], controls: Sequence[sp.Symbol], stocks: set[str]
) -> sp.Expr | None:
    product = products[0]
    idle = _idle(products[0], controls)
    if len(products) > 1 or sum(_is_stock(factor, stocks) for factor in product.args) > 1:
        return None
    if idle == 0:
        return -product if product.could_extract_minus_sign() else None
    rest, acting = product.as_independent(*controls)
    return rest * (_idle(acting, controls) - acting)


def kill_factor(transitions: Sequence[sp.Expr], stocks: set[str], control: sp.Symbol) -> sp.Expr:
    """How many animals die for each one that `control` takes: the `loss` in X - loss H.

    A survival rate that multiplies the stock and the harvest alike, as in s X - s H, is no loss.
    """
    for total in (node for node in nodes(map(without_lags, transitions)) if node.is_Add):
        factor = -total.coeff(control)
        if factor == 0 or names_in(factor) & {*stocks, control.name}:
            continue
        for term in total.args:
            survival, rest = term.as_independent(*map(sp.Symbol, stocks), as_Add=False)
            shared = factor != 1 and (factor.is_number or not survival.is_number)
            if str(rest) in stocks and shared and names_in(survival) <= names_in(factor):
                return factor / survival
        return sp.S.One if factor.could_extract_minus_sign() else factor
    return sp.S.One

"""This module reads the harvest off the equations of motion, for a problem that does not state it.

It knows these forms:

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
    motions: Sequence[sp.Expr], stocks: set[str], controls: Sequence[sp.Symbol]
) -> sp.Expr | None:
    """Return the total that the controls take in a period, or None if the motions leave it open.

    It is None as well if no control takes anything. `stocks` are the names of the states.
    """
    motions = [without_lags(motion) for motion in motions]
    names_by_motion = [names_in(motion) for motion in motions]
    terms: list[sp.Expr | None] = []
    for control in controls:
        affected = [
            motion for motion, names in zip(motions, names_by_motion) if control.name in names
        ]
        if all(_only_adds(motion, control, stocks) for motion in affected):
            continue
        by_motion = [_effort_products(motion, control, stocks, controls) for motion in affected]
        if not all(by_motion):  # somewhere it is an amount
            terms.append(control)
            continue
        taken = _taken_before_growth(affected, by_motion[0][0], controls, stocks)
        if taken is not None:
            terms.append(taken)
        else:
            terms += [_lost_from_product(products, controls, stocks) for products in by_motion]
    if not terms or None in terms:
        return None
    return sp.Add(*dict.fromkeys(terms))


def takes_nothing(
    motions: Sequence[sp.Expr], stocks: set[str], controls: Sequence[sp.Symbol]
) -> bool:
    """Return whether every control only adds to the motions that it is in."""
    return all(
        _only_adds(motion, control, stocks)
        for motion in motions
        for control in motion.free_symbols & set(controls)
    )


def _only_adds(motion: sp.Expr, control: sp.Symbol, stocks: set[str]) -> bool:
    """Return whether no term with `control` in it has a stock, an inner sum or a minus sign."""
    terms = [term for term in sp.Add.make_args(motion) if term.has(control)]
    return not any(
        names_in(term) & stocks or term.has(sp.Add) or term.could_extract_minus_sign()
        for term in terms
    )


def _is_stock(factor: sp.Expr, stocks: set[str]) -> bool:
    """Return whether `factor` vanishes with the stocks."""
    if factor.is_Pow:
        return not factor.exp.could_extract_minus_sign() and _is_stock(factor.base, stocks)
    if factor.is_Add:
        return all(_is_stock(term, stocks) for term in factor.args)
    if factor.is_Mul:
        return any(_is_stock(part, stocks) for part in factor.args)
    return factor.is_Symbol and factor.name in stocks


def _is_shifted_stock(factor: sp.Expr, stocks: set[str], controls: Sequence[sp.Symbol]) -> bool:
    """Return whether `factor` is X - c, or a positive power of it."""
    base, exponent = factor.as_base_exp()
    return not exponent.could_extract_minus_sign() and _state_in(base, stocks, controls) is not None


def _state_in(factor: sp.Expr, stocks: set[str], controls: Sequence[sp.Symbol]) -> sp.Symbol | None:
    """Return the state X if `factor` is X itself, or X from another origin, X - c; else None."""
    varying = [
        term for term in sp.Add.make_args(factor) if names_in(term) & stocks or term.has(*controls)
    ]
    if len(varying) == 1 and varying[0].is_Symbol and varying[0].name in stocks:
        return varying[0]
    return None


def _effort_products(
    motion: sp.Expr, control: sp.Symbol, stocks: set[str], controls: Sequence[sp.Symbol]
) -> list[sp.Expr]:
    """Return the products in which `control` acts on a stock, or none if it is anywhere an amount.

    The motion is walked from its leaves up, so inner products come first.
    """
    products = []
    with_control = {control}  # the subexpressions that contain the control
    with_amount = {control}  # those that contain it outside any product with a stock
    for node in nodes([motion]):
        if with_control.isdisjoint(node.args):
            continue
        with_control.add(node)
        cofactors = [part for part in node.args if part not in with_control] if node.is_Mul else []
        if any(
            _is_stock(part, stocks) or _is_shifted_stock(part, stocks, controls)
            for part in cofactors
        ):
            products.append(node)
        elif control in node.args and any(_is_stock(1 / part, stocks) for part in cofactors):
            return []  # as in X (1 - H/X)
        elif not with_amount.isdisjoint(node.args):
            with_amount.add(node)
    return [] if motion in with_amount else products


def _at_zero(expression: sp.Expr, controls: Sequence[sp.Symbol]) -> sp.Expr:
    """Return `expression` with the `controls`, and every power of one of them, set to zero."""
    powers = [node for node in nodes([expression]) if node.is_Pow and node.base in controls]
    return expression.xreplace(dict.fromkeys([*powers, *controls], sp.S.Zero))


def _taken_before_growth(
    motions: Sequence[sp.Expr], product: sp.Expr, controls: Sequence[sp.Symbol], stocks: set[str]
) -> sp.Expr | None:
    """Return X (1 - f) if every motion has the form G(X f(E)), and otherwise None.

    The stock X and the surviving share f, which is 1 without effort, are sought among the factors
    of `product`. The form holds if putting X f for X in each unharvested motion gives that motion.
    """
    for share in product.args:
        if not (share.has(*controls) and _at_zero(share, controls) == 1):
            continue
        efforts = list(share.free_symbols & set(controls))
        for stock in product.args:
            state = _state_in(stock, stocks, controls)
            if state is None:
                continue
            origin = state - stock
            escapement = {state: origin + stock * share}
            if all(_at_zero(motion, efforts).xreplace(escapement) == motion for motion in motions):
                return stock * (1 - share)
    return None


def _lost_from_product(
    products: Sequence[sp.Expr], controls: Sequence[sp.Symbol], stocks: set[str]
) -> sp.Expr | None:
    """Return how much lower a motion's one product of effort and stock is than with no effort.

    That is q E X for -q E X, and X (1 - f(E)) for X f(E). It is None if there are several products,
    if the product has several stocks as factors, or if the effort only adds to the stock.
    """
    product = products[0]
    without_effort = _at_zero(product, controls)
    if len(products) > 1 or sum(_is_stock(factor, stocks) for factor in product.args) > 1:
        return None
    if without_effort == 0:
        return -product if product.could_extract_minus_sign() else None
    stock_part, effort_part = product.as_independent(*controls)
    return stock_part * (_at_zero(effort_part, controls) - effort_part)


def kill_factor(motions: Sequence[sp.Expr], stocks: set[str], control: sp.Symbol) -> sp.Expr:
    """Return how many animals die for each one that `control` takes: the `loss` in X - loss H.

    It is read from the first sum in which the control has a coefficient free of stocks and of
    itself, and is 1 if there is none. A survival rate that multiplies the stock and the harvest
    alike, as in s X - s H, is no loss.
    """
    for node in nodes(map(without_lags, motions)):
        if not node.is_Add:
            continue
        factor = -node.coeff(control)
        if factor == 0 or names_in(factor) & {*stocks, control.name}:
            continue
        for term in node.args:
            survival, stock = term.as_independent(*map(sp.Symbol, stocks), as_Add=False)
            may_be_shared = factor != 1 and (factor.is_number or not survival.is_number)
            if str(stock) in stocks and may_be_shared and names_in(survival) <= names_in(factor):
                return factor / survival
        return sp.S.One if factor.could_extract_minus_sign() else factor
    return sp.S.One

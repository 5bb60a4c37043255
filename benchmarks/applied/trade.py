"""Two models of world trade in R regions and S sectors, in which region 0 starts a tariff war."""

# Capitals here are unknowns, not constants, and swapping an equation's sides changes its sign.
# ruff: noqa: SIM300

from dataclasses import dataclass
from itertools import product
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import multiply as mul

import fbhf_model as fm

from .common import Model, gap, unknown, values, worst


@dataclass
class World:
    """Balanced accounts. Trade has axes [origin, destination, good], and the rest mostly [region, sector]."""

    Y: np.ndarray  # output
    A: np.ndarray  # spending on each good, from all origins
    final: np.ndarray  # the households' part of that
    io: np.ndarray  # [region, input, sector]: each input's share of costs
    va: np.ndarray  # value added's share of costs
    factor: np.ndarray  # [factor, region, sector]: each factor's share of value added
    imported: np.ndarray  # imports' share of spending
    source: np.ndarray  # each origin's share of imports
    share: np.ndarray  # each origin's share of spending
    t0: np.ndarray  # tariffs before the shock
    t: np.ndarray  # and after it
    deficit: np.ndarray  # each region's trade deficit
    sigma: np.ndarray  # each good's elasticity of substitution between home and abroad
    sigma_va: np.ndarray  # each sector's elasticity between factors


def world(R: int, S: int, seed: int, shock: float) -> World:
    """Random accounts. `shock` is added to every tariff between region 0 and the rest, both ways."""
    rng = np.random.default_rng(seed)
    gdp, weight, away = 1e3 * rng.lognormal(0, 1, R), rng.lognormal(0, 1, S), 1 - np.eye(R)[:, :, None]
    final = gdp[:, None] * weight / weight.sum() * rng.lognormal(0, 0.3, (R, S))
    io = weight[:, None] * rng.lognormal(0, 1.2, (R, S, S))
    io *= rng.uniform(0.35, 0.65, (R, 1, S)) / io.sum(1, keepdims=True)
    source = away * gdp[:, None, None] * rng.lognormal(0, 1, (R, 1, S)) * rng.lognormal(0, 1.5, (R, R, S))
    source /= source.sum(0)
    imported = rng.uniform(0.05, 0.5, (R, S)) * (gdp.min() / gdp[:, None]) ** 0.25
    t0, share = away * rng.uniform(0, 0.1, (R, R, S)), source * imported + (1 - away) * (1 - imported)
    # Output and spending each follow from the other, so iterate until the accounts balance.
    A = final
    for _ in range(100):
        Y = (share / (1 + t0) * A).sum(1)
        A = final + np.einsum("rij,rj->ri", io, Y)
    va, t = 1 - io.sum(1), t0.copy()
    t[0, 1:] += shock
    t[1:, 0] += shock
    deficit = final.sum(1) - (va * Y).sum(1) - (t0 / (1 + t0) * share * A).sum((0, 2))
    factor, sigma = rng.dirichlet([5, 5], (R, S)).transpose(2, 0, 1), rng.uniform(1.5, 4, S)
    sigma_va = rng.uniform(0.3, 0.9, S)
    return World(Y, A, final, io, va, factor, imported, source, share, t0, t, deficit, sigma, sigma_va)


def gtap(
    size: tuple[int, int] = (10, 10),
    seed: int = 0,
    shock: float = 0.1,
    flows: bool = False,
    scalar: bool = False,
) -> Model:
    """Armington trade with nested CES functions, as MPSGE writes GTAP's model. 6 R S + 3 R unknowns.

    Y, A and M are the levels of output, of the composite of home and foreign goods, and of imports, and PY,
    PA and PM their prices. PF holds the factors' prices, and RA each region's income. With `flows`, bilateral
    trade and the use of inputs are unknowns too, which adds R S (R + S). With `scalar`, the model without
    flows is written in loops of scalar variables.
    """
    if flows and scalar:
        raise ValueError("The form in scalars has no explicit flows.")
    (R, S), d = size, world(*size, seed, shock)
    b = _calibrate(d)
    conditions, Y, PY, PF = _gtap_in_scalars(d, b) if scalar else _gtap_in_arrays(d, b, flows)

    def check() -> float:
        """In value shares, from outputs, their prices and the factors' prices alone."""
        y, p, w = values(Y, S), values(PY, S), values(PF, R)
        by_source, by_factor = (
            d.source * (b.wedge * p[:, None]) ** (1 - b.sm),
            d.factor * w[..., None] ** (1 - b.sv),
        )
        abroad = d.imported * by_source.sum(0) ** ((1 - b.sd) / (1 - b.sm))
        both = abroad + (1 - d.imported) * p ** (1 - b.sd)
        pa, cv, q = both ** (1 / (1 - b.sd)), by_factor.sum(0) ** (1 / (1 - b.sv)), y * d.Y
        share, bill = by_source / by_source.sum(0) * abroad / both, pa * np.einsum("rij,rj->ri", d.io, q)
        rate, earned = (share * d.t / (1 + d.t)).sum(0), (w * b.F0.sum(2)).sum(0) + d.deficit * w[0, 0]
        value = bill + b.spend * ((earned + (rate * bill).sum(1)) / (1 - (rate * b.spend).sum(1)))[:, None]
        return worst(
            gap((np.einsum("rij,ri->rj", d.io, pa) + d.va * cv) / p - 1, y),
            ((1 - abroad / both) * value + (share * value / (1 + d.t)).sum(1)) / (p * q) - 1,
            (by_factor / by_factor.sum(0) * cv * d.va * q).sum(2) / (w * b.F0.sum(2)) - 1,
        )

    return Model(fm.ComplementarityProblem(conditions, fixed=[PF[0, 0] == 1]), check)


def _calibrate(d: World) -> SimpleNamespace:
    """What both of GTAP's forms derive from the accounts."""
    M0 = d.imported * d.A
    return SimpleNamespace(
        sd=d.sigma,  # the elasticity between home and abroad,
        sm=2 * d.sigma,  # between origins,
        sv=d.sigma_va,  # and between factors
        wedge=(1 + d.t) / (1 + d.t0),  # what the shock does to delivered prices
        M0=M0,  # the base year's imports,
        X0=d.source * M0 / (1 + d.t0),  # bilateral trade,
        F0=d.factor * d.va * d.Y,  # and payments to factors
        spend=d.final / d.final.sum(1, keepdims=True),  # the households' budget shares
    )


def _gtap_in_arrays(d: World, b: SimpleNamespace, flows: bool) -> tuple[list, Any, Any, Any]:
    """The conditions, and the variables Y, PY and PF."""
    R, ones = len(d.Y), np.ones(d.Y.shape)
    Y, A, M, PY, PA, PM = (unknown(ones, name, nonneg=True) for name in ("Y", "A", "M", "PY", "PA", "PM"))
    PF, RA = unknown(np.ones((2, R)), "PF", nonneg=True), unknown(d.final.sum(1), "RA")

    def ces(shares: np.ndarray, prices: cp.Expression, sigma: np.ndarray) -> cp.Expression:
        return fm.power(cp.sum(mul(shares, fm.power(prices, 1 - sigma)), axis=0), 1 / (1 - sigma))

    cva, paid = ces(d.factor, PF[:, :, None], b.sv), mul(b.wedge, PY[:, None, :])
    nest = mul(1 - d.imported, fm.power(PY, 1 - b.sd)) + mul(d.imported, fm.power(PM, 1 - b.sd))
    X = mul(mul(b.X0, M[None]), fm.power(PM[None] / paid, b.sm))
    used, conditions = mul(d.io * d.Y[:, None, :], Y[:, None, :]), []
    if flows:
        trade, inputs = unknown(b.X0, "X"), unknown(d.io * d.Y[:, None, :], "ID")
        conditions, X, used = [fm.perp(trade == X, trade), fm.perp(inputs == used, inputs)], trade, inputs
    home = mul(mul(d.A - b.M0, A), fm.power(PA / PY, b.sd))
    hired = cp.sum(mul(mul(b.F0, Y[None]), fm.power(cva[None] / PF[:, :, None], b.sv)), axis=2)
    duty = cp.sum(mul(mul(d.t, PY[:, None, :]), X), axis=(0, 2))
    conditions += [
        # No activity makes a profit
        fm.perp(cp.sum(mul(d.io, PA[:, :, None]), axis=1) + mul(d.va, cva) >= PY, Y),
        fm.perp(fm.power(nest, 1 / (1 - b.sd)) >= PA, A),
        fm.perp(ces(d.source, paid, b.sm) >= PM, M),
        # Markets clear
        fm.perp(mul(d.Y, Y) >= home + cp.sum(X, axis=1), PY),
        fm.perp(mul(d.A, A) >= cp.sum(used, axis=2) + mul(b.spend, RA[:, None]) / PA, PA),
        fm.perp(M >= mul(A, fm.power(PA / PM, b.sd)), PM),
        fm.perp(b.F0.sum(2) >= hired, PF),
        # Incomes add up
        fm.perp(RA == cp.sum(mul(b.F0.sum(2), PF), axis=0) + duty + d.deficit * PF[0, 0], RA),
    ]
    return conditions, Y, PY, PF


def _gtap_in_scalars(d: World, b: SimpleNamespace) -> tuple[list, Any, Any, Any]:
    """The same, with a dict of scalars for each variable."""
    R, S = d.Y.shape
    rs, regions, goods = list(product(range(R), range(S))), range(R), range(S)
    Y, A, M, PY, PA, PM = ({k: unknown(1, nonneg=True) for k in rs} for _ in range(6))
    PF = {k: unknown(1, nonneg=True) for k in product(range(2), regions)}
    RA, conditions = {r: unknown(d.final[r].sum()) for r in regions}, []

    def ces(pairs: list[tuple[float, cp.Expression]], sigma: float) -> cp.Expression:
        return fm.power(sum(share * fm.power(price, 1 - sigma) for share, price in pairs), 1 / (1 - sigma))

    cva = {(r, s): ces([(d.factor[f, r, s], PF[f, r]) for f in range(2)], b.sv[s]) for r, s in rs}
    paid = {(o, r, s): b.wedge[o, r, s] * PY[o, s] for o in regions for r, s in rs if o != r}
    X = {
        (o, r, s): b.X0[o, r, s] * M[r, s] * fm.power(PM[r, s] / p, b.sm[s]) for (o, r, s), p in paid.items()
    }
    for r, s in rs:
        others, m = [o for o in regions if o != r], d.imported[r, s]
        home = (1 - m) * d.A[r, s] * A[r, s] * fm.power(PA[r, s] / PY[r, s], b.sd[s])
        used = sum(d.io[r, s, j] * d.Y[r, j] * Y[r, j] for j in goods)
        conditions += [
            fm.perp(
                sum(d.io[r, i, s] * PA[r, i] for i in goods) + d.va[r, s] * cva[r, s] >= PY[r, s], Y[r, s]
            ),
            fm.perp(ces([(1 - m, PY[r, s]), (m, PM[r, s])], b.sd[s]) >= PA[r, s], A[r, s]),
            fm.perp(ces([(d.source[o, r, s], paid[o, r, s]) for o in others], b.sm[s]) >= PM[r, s], M[r, s]),
            fm.perp(d.Y[r, s] * Y[r, s] >= home + sum(X[r, o, s] for o in others), PY[r, s]),
            fm.perp(d.A[r, s] * A[r, s] >= used + b.spend[r, s] * RA[r] / PA[r, s], PA[r, s]),
            fm.perp(M[r, s] >= A[r, s] * fm.power(PA[r, s] / PM[r, s], b.sd[s]), PM[r, s]),
        ]
    for (f, r), p in PF.items():
        hired = sum(b.F0[f, r, s] * Y[r, s] * fm.power(cva[r, s] / p, b.sv[s]) for s in goods)
        conditions.append(fm.perp(b.F0[f, r].sum() >= hired, p))
    for r in regions:
        duty = sum(d.t[o, r, s] * PY[o, s] * X[o, r, s] for o in regions for s in goods if o != r)
        earned = sum(b.F0[f, r].sum() * PF[f, r] for f in range(2))
        conditions.append(fm.perp(RA[r] == earned + duty + d.deficit[r] * PF[0, 0], RA[r]))
    return conditions, Y, PY, PF


def hat_update(
    d: World, w: np.ndarray, P: np.ndarray, X: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One sweep of Caliendo and Parro's equations: the wages, price indices and spending that these imply."""
    theta, wages = 2 * d.sigma, (d.va * d.Y).sum(1)
    c = w[:, None] ** d.va * np.exp(np.einsum("rij,ri->rj", d.io, np.log(P)))
    weights = d.share * ((1 + d.t) / (1 + d.t0) * c[:, None]) ** -theta
    net = weights / weights.sum(0) * X / (1 + d.t)
    income = w * wages + (d.t * net).sum((0, 2)) + d.deficit * w[0]
    spending = np.einsum("rij,rj->ri", d.io, net.sum(1)) + d.final * (income / d.final.sum(1))[:, None]
    return (d.va * net.sum(1)).sum(1) / wages, weights.sum(0) ** (-1 / theta), spending


def caliendo_parro(size: tuple[int, int] = (10, 10), seed: int = 0, shock: float = 0.1) -> Model:
    """Eaton-Kortum trade with input-output links, as in Caliendo and Parro. 3 R S + R unknowns.

    Wages w, unit costs c and price indices P are ratios to the base year, and X is spending. Their paper
    has 31 regions and 40 sectors.
    """
    d = world(*size, seed, shock)
    theta, wages, ones = 2 * d.sigma, (d.va * d.Y).sum(1), np.ones(size)
    w, c, P, X = (unknown(start, nonneg=True) for start in (ones[:, 0], ones, ones, d.A))
    weights = mul(d.share, fm.power(mul((1 + d.t) / (1 + d.t0), c[:, None, :]), -theta))
    net = mul(weights, mul(fm.power(P, theta), X)[None]) / (1 + d.t)
    Y, income = cp.sum(net, axis=1), mul(wages, w) + cp.sum(mul(d.t, net), axis=(0, 2)) + d.deficit * w[0]
    equations = [
        c == cp.exp(mul(d.va, cp.log(w)[:, None]) + cp.sum(mul(d.io, cp.log(P)[:, :, None]), axis=1)),
        P == fm.power(cp.sum(weights, axis=0), -1 / theta),
        X == cp.sum(mul(d.io, Y[:, None, :]), axis=2) + mul(d.final, (income / d.final.sum(1))[:, None]),
        fm.perp(mul(wages, w) >= cp.sum(mul(d.va, Y), axis=1), w),
    ]

    def check() -> float:
        now = w.value, P.value, X.value
        return worst(*(new / old - 1 for new, old in zip(hat_update(d, *now), now)))

    return Model(fm.ComplementarityProblem(equations, fixed=[w[0] == 1]), check)

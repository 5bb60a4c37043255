"""A general equilibrium model of one open economy, calibrated to a table of accounts."""

# Capitals here are unknowns, not constants, and swapping an equation's sides changes its sign.
# ruff: noqa: SIM300

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
from cvxpy import multiply as mul

import fbhf_model as fm

from .common import Model, unknown, worst


def _accounts(n: int, seed: int) -> SimpleNamespace:
    """The base year, named as in `stdcge`: Hosoe's two-good table if n is 2, or else a random balanced one."""
    if n == 2:
        table = {"X": [[21, 8], [17, 9]], "F": [[20, 30], [15, 25]], "M": [13, 11], "E": [8, 4]}
        table |= {"Tz": [5, 4], "Tm": [1, 2], "Td": 23, "Xp": [20, 30], "Xg": [19, 14], "Xv": [16, 15]}
        return SimpleNamespace(**{k: np.array(v, dtype=float) for k, v in table.items()})
    rng = np.random.default_rng(seed)
    size = 100 * rng.lognormal(0, 1.2, n)
    use = rng.lognormal(0, 1.5, (n, n)) * size[:, None]
    use *= rng.uniform(0.3, 0.7, n) / use.sum(0)
    final = size * rng.dirichlet([12, 4, 4], n).T
    tz, tm, imported, exported = rng.uniform([0, 0, 0.02, 0.02], [0.08, 0.25, 0.45, 0.4], (n, 4)).T
    Z = np.linalg.solve(np.diag((1 + tz) * (1 - exported) / (1 - imported)) - use, final.sum(0))
    M = imported * (use @ Z + final.sum(0)) / (1 + tm)
    F = rng.dirichlet([4, 6], n).T * Z * (1 - use.sum(0))
    E, Td, (Xp, Xg, Xv) = exported * (1 + tz) * Z, 0.15 * F.sum(), final
    return SimpleNamespace(X=use * Z, F=F, M=M, E=E, Tz=tz * Z, Tm=tm * M, Td=Td, Xp=Xp, Xg=Xg, Xv=Xv)


def stdcge(n: int = 2, seed: int = 0) -> Model:
    """Hosoe's standard model of n goods, in which tariffs are abolished. n² + 18 n + 6 unknowns.

    It is in levels, as bare equations. Factors F make value added Y, which with inputs X makes output Z.
    That is split into exports E and home sales D, which with imports M make the composite Q. Households,
    the government and investors buy Xp, Xg and Xv of it. A name in p is a price, and fx the exchange rate.
    Td, Tz and Tm are taxes on income, output and imports. Sp, Sg and Sf are private, public and foreign
    saving. A trailing 0 marks the base year.
    """
    b = _accounts(n, seed)
    Y0, FF, tax0 = b.F.sum(0), b.F.sum(1), b.Td + b.Tz.sum() + b.Tm.sum()
    Z0, Q0 = Y0 + b.X.sum(0), b.Xp + b.Xg + b.Xv + b.X.sum(1)
    tz, tm0, tm, D0 = b.Tz / Z0, b.Tm / b.M, np.zeros(n), Z0 + b.Tz - b.E
    Sp0, Sg0, Sf = FF.sum() - b.Td - b.Xp.sum(), tax0 - b.Xg.sum(), b.M.sum() - b.E.sum()
    # Shares and scales are chosen so that the base year is an equilibrium at prices of 1.
    alpha, mu, lam = (x / x.sum() for x in (b.Xp, b.Xg, b.Xv))
    beta, ax, ay, eta, phi = b.F / Y0, b.X / Z0, Y0 / Z0, 0.5, 1.5
    tfp, td, sp_, sg = Y0 / (b.F**beta).prod(0), b.Td / FF.sum(), Sp0 / FF.sum(), Sg0 / tax0
    dm = 1 / (1 + (D0 / b.M) ** (1 - eta) / (1 + tm0))
    xe = 1 / (1 + (D0 / b.E) ** (1 - phi))
    gam = Q0 / (dm * b.M**eta + (1 - dm) * D0**eta) ** (1 / eta)
    th = Z0 / (xe * b.E**phi + (1 - xe) * D0**phi) ** (1 / phi)
    starts = {"Y": Y0, "F": b.F, "X": b.X, "Z": Z0, "Xp": b.Xp, "Xg": b.Xg, "Xv": b.Xv}
    starts |= {"E": b.E, "M": b.M, "Q": Q0, "D": D0, "pf": np.ones(2)}
    starts |= dict.fromkeys(["py", "pz", "pq", "pe", "pm", "pd"], np.ones(n))
    blocks = (unknown(start, name, bounds=[1e-5, None]) for name, start in starts.items())
    Y, F, X, Z, Xp, Xg, Xv, E, M, Q, D, pf, py, pz, pq, pe, pm, pd = blocks
    Tz, Tm = unknown(b.Tz, "Tz", bounds=[0, None]), unknown(b.Tm, "Tm", bounds=[0, None])
    fx = unknown(1, "fx", bounds=[1e-5, None])
    Td, Sp, Sg = unknown(b.Td, "Td"), unknown(Sp0, "Sp"), unknown(Sg0, "Sg")

    income, tax = pf @ FF, Td + cp.sum(Tz) + cp.sum(Tm)
    buy, sell = mul(gam**eta, pq), mul(th**phi * (1 + tz), pz)
    rows = [
        cp.sum(E) + Sf == cp.sum(M),
        cp.sum(F[0]) == FF[0],  # the other factor's market clears by Walras' law
        # Production
        F == mul(beta, mul(py, Y)[None, :]) / pf[:, None],
        X == mul(ax, Z[None, :]),
        Y == mul(tfp, cp.prod(fm.power(F, beta), axis=0)),
        Y == mul(ay, Z),
        pz == mul(ay, py) + pq @ ax,
        # Taxes and final demand
        Tz == mul(tz, mul(pz, Z)),
        Tm == mul(tm, mul(pm, M)),
        Xg == mu * (tax - Sg) / pq,
        Xv == lam * (Sp + Sg + fx * Sf) / pq,
        Xp == alpha * (income - Sp - Td) / pq,
        # Trade, at world prices of 1
        pe == fx,
        pm == fx,
        Q == mul(gam, (mul(dm, M**eta) + mul(1 - dm, D**eta)) ** (1 / eta)),
        M == mul((mul(dm, buy) / mul(1 + tm, pm)) ** (1 / (1 - eta)), Q),
        D == mul((mul(1 - dm, buy) / pd) ** (1 / (1 - eta)), Q),
        Z == mul(th, (mul(xe, E**phi) + mul(1 - xe, D**phi)) ** (1 / phi)),
        E == mul((mul(xe, sell) / pe) ** (1 / (1 - phi)), Z),
        D == mul((mul(1 - xe, sell) / pd) ** (1 / (1 - phi)), Z),
        Q == Xp + Xg + Xv + cp.sum(X, axis=1),
    ]
    rows += [Td == td * income, Sp == sp_ * income, Sg == sg * tax]

    def check() -> float:
        """In calibrated share form, with both factor markets; for n = 2, also the published utility."""
        z, q, w, d, c = (v.value for v in (Z, Q, pf, pd, Xp))
        e, value_added = fx.value, (w[:, None] ** beta).prod(0)
        price = Q0 / ((b.M + b.Tm) * (1 + tm0) / e + D0 / d)
        revenue = ((b.E * e**3 + D0 * d**3) / (b.E + D0)) ** (1 / 3)
        earned, taxes = w @ FF, td * w @ FF + tz @ (revenue * z)
        spent = (
            alpha * (1 - sp_ - td) * earned
            + mu * (1 - sg) * taxes
            + lam * (sp_ * earned + sg * taxes + e * Sf)
        )
        return worst(
            (ay * value_added + price @ ax) / revenue - 1,
            q / Q0 * (price / d) ** 2 / (z / Z0 * (d / revenue) ** 2) - 1,
            (spent / price + ax @ z) / q - 1,
            beta @ (value_added * ay * z) / w / FF - 1,
            (c**alpha).prod() / 26.092634381288686 - 1 if n == 2 else 0,
        )

    return Model(fm.ComplementarityProblem(rows, fixed=[pf[1] == 1]), check)

"""An electricity market with two strategic firms, a fringe that takes the price as given, and a cap on emissions.

The strategic firms know that their output lowers the price. All three take the price of a permit as given.
"""

import cvxpy as cp
import numpy as np

import fbhf_model as fm
import picture

# The cost of the first MWh, the rise in that cost for each MW, the capacity in MW, and the tonnes of CO2 a MWh.
FIRMS = {"coal": (18, 0.02, 900, 0.95), "gas": (32, 0.03, 700, 0.4), "fringe": (25, 0.12, 450, 0.1)}
CHOKE_PRICE, SLOPE, CAP = 140.0, 0.06, 500.0


def main() -> tuple[np.ndarray, float]:
    """The outputs and the price of a permit."""
    output = {name: cp.Variable(name=name, bounds=[0, firm[2]]) for name, firm in FIRMS.items()}
    permit, cap = cp.Variable(name="permit"), cp.Parameter(name="cap", value=CAP)
    price = CHOKE_PRICE - SLOPE * sum(output.values())

    players, emissions = {}, 0
    for name, (first, rise, _, carbon) in FIRMS.items():
        q, seen = output[name], fm.given(price) if name == "fringe" else price
        players[name] = fm.Player(cp.Maximize((seen - first - carbon * permit) * q - rise * q**2 / 2), q)
        emissions += carbon * q
    market = fm.NashGame(players, conditions={"permits": fm.perp(emissions <= cap, permit >= 0)})
    market.solve()

    print(f"status: {market.status}, check: {fm.verify(market).ok}")
    print(f"price: {price.value:.2f} a MWh, permit: {permit.value:.2f} a tonne")
    for name, q in output.items():
        print(f"{name}: {q.value:.1f} MW")

    caps = np.linspace(900, 100, 33)
    results = fm.sweep(market, [{cap: level} for level in caps])
    mix = np.array([[result.values[q] for result in results] for q in output.values()])

    def draw(outputs, prices) -> None:
        outputs.stackplot(caps, mix, labels=list(FIRMS), colors=["0.35", "tab:orange", "tab:green"])
        outputs.set(xlabel="cap, tonnes an hour", ylabel="MW", title="Coal goes first", xlim=(100, 900))
        outputs.legend(loc="upper left", frameon=False)
        prices.plot(caps, CHOKE_PRICE - SLOPE * mix.sum(axis=0), label="a MWh")
        prices.plot(caps, [result.values[permit] for result in results], label="a permit")
        prices.set(xlabel="cap, tonnes an hour", ylabel="price", title="A permit is free until the cap binds")
        prices.legend(frameon=False)

    picture.save("power_market.png", draw, panels=2, size=(9, 3.6))
    return np.array([q.value for q in output.values()]), float(permit.value)


if __name__ == "__main__":
    main()

"""The battle of the sexes: two people want to go out together, but one prefers the opera and the other football.

The game is not monotone and has three equilibria. Which one is found depends on the start.
"""

import itertools

import cvxpy as cp
import numpy as np

import fbhf_model as fm
import picture

# Ann picks the row and Bob the column: the opera first, then football.
ANN, BOB = np.array([[3.0, 1.0], [0.0, 2.0]]), np.array([[2.0, 1.0], [0.0, 3.0]])


def main() -> list[tuple[float, float]]:
    """The chance that each goes to the opera, in every equilibrium that was found."""
    x, y = cp.Variable(2, nonneg=True, name="x"), cp.Variable(2, nonneg=True, name="y")
    game = fm.NashGame(
        {
            "Ann": fm.Player(cp.Maximize(x @ ANN @ y), x, [cp.sum(x) == 1]),
            "Bob": fm.Player(cp.Maximize(x @ BOB @ y), y, [cp.sum(y) == 1]),
        }
    )
    ends = {}
    for a, b in itertools.product(np.linspace(0.1, 0.9, 5), repeat=2):
        x.value, y.value = np.array([a, 1 - a]), np.array([b, 1 - b])
        game.solve()
        end = (round(float(x.value[0]), 4), round(float(y.value[0]), 4))
        if end not in ends.values():
            payoffs = ", ".join(f"{player.objective.value:.2f}" for player in game.players)
            print(f"opera with chances {end}: {game.status}, payoffs {payoffs}, check: {fm.verify(game).ok}")
        ends[a, b] = end
    found = sorted(set(ends.values()))

    def draw(axes) -> None:
        chances = np.linspace(0, 1, 401)
        other = np.array([chances, 1 - chances])
        axes.plot((ANN @ other).argmax(axis=0) == 0, chances, color="0.2", label="Ann's best reply")
        axes.plot(chances, (BOB.T @ other).argmax(axis=0) == 0, "--", color="0.5", label="Bob's best reply")
        for number, end in enumerate(found):
            starts = np.array([start for start in ends if ends[start] == end])
            axes.scatter(*starts.T, s=14, color=f"C{number}")
            axes.scatter(*end, s=220, marker="*", color=f"C{number}", zorder=3)
        axes.set(xlabel="Ann's chance of the opera", ylabel="Bob's chance of the opera", aspect="equal")
        axes.set_title("Each start (a dot) leads to the star of its colour")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)

    picture.save("bimatrix.png", draw)
    return found


if __name__ == "__main__":
    main()

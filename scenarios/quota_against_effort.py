"""A fixed quota and a fixed effort land the same catch. Which survives a bad year?

A quota takes the same number of fish in each unit of time, however few are left; an effort takes
the same share. Brauer (1983) showed that a quota leaves two steady states, which meet as it
rises. Below the lower one the stock is lost. The parameters here are not Brauer's.
"""

import matplotlib.pyplot as plt

import agepop

SURVIVORS = 0.25  # the share of the stock that outlives the bad year


def fishery(rule: str, rate: float) -> agepop.Model:
    """Return a stock that is fished from age 1 to 2, by the rule "effort" or "quota"."""
    stock = agepop.Population(
        mortality="0.2 + 0.1 * stock.total",
        fertility="2 * a * exp(-0.8 * a)",
        initial="2 * exp(-0.5 * a)",
        **{rule: "rate * (1 <= a < 2)"},
    )
    return agepop.Model(parameters={"rate": rate}, populations={"stock": stock})


by_effort = fishery("effort", 0.5)
catch = agepop.equilibria(by_effort)[0]["stock.catch"]
by_quota = fishery("quota", catch)

# Under a quota the model reduces to three ODEs, whose steady states are quicker to follow.
diagram = agepop.bifurcations(agepop.reduce(by_quota), "rate", (0, 0.5), searches=2)
(fold,) = diagram.points

print(f"Steady catch under either rule: {catch:.6f}")
print(f"Largest quota with a steady state: {fold.value:.6f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
figure.suptitle("After a bad year a fixed effort lets the stock recover; a fixed quota does not")
diagram.plot(ax=left)
left.axvline(catch, color="C1", ls=":")
left.text(catch, 4.0, "the quota in use ", color="C1", ha="right")
left.set(xlabel="quota", ylabel="steady stock", ylim=(-0.1, 4.4))

for rule, fished in [("effort", by_effort), ("quota", by_quota)]:
    steady = next(state for state in agepop.equilibria(fished) if state.positive and state.stable)
    run = agepop.simulate(fished.starting_from(steady, scale={"stock": SURVIVORS}), until=30)
    before, stock = steady["stock.total"], run["stock.total"]
    print(f"Share of the stock that is back under the {rule}: {stock[-1] / before:.3f}")
    right.plot([-5, 0, *run.t], [before, before, *stock], label=f"fixed {rule}")
right.set(title=f"{1 - SURVIVORS:.0%} of the stock dies at time 0", xlabel="time")
right.legend()

diagram.save("quota-against-effort.h5")
figure.savefig("quota-against-effort.png", dpi=150)
print("Wrote quota-against-effort.h5 and quota-against-effort.png")

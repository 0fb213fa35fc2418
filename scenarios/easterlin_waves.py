"""How strongly must fertility respond to a cohort's size for baby booms to recur for ever?

Easterlin held that those born in a large cohort have fewer children: here, w percent fewer for
each percent more. Frauenthal (1975) used the United States' rates of 1966. This model has a gamma
curve of births with a mean age of 27 in their place, so its figures are close but not the same.
"""

import matplotlib.pyplot as plt

import agepop

model = agepop.load("easterlin")

diagram = agepop.bifurcations(model, "w", (1.5, 3), searches=2)
(hopf,) = diagram.points
generations = hopf.period / model.parameters["mean_age"]

print(f"Waves last from w: {hopf.value:.6f} (Frauenthal 1975: 2.3)")
print(f"Period in years: {hopf.period:.4f} (Frauenthal 1975: 54)")
print(f"Period in generations: {generations:.2f} (Frauenthal 1975: near 2)")

figure, (top, bottom) = plt.subplots(
    2, 1, figsize=(9, 5.5), sharex=True, sharey=True, layout="constrained"
)
figure.suptitle(f"Easterlin's {hopf.period:.0f}-year waves last if w exceeds {hopf.value:.2f}")
for ax, w, title in [(top, 2.0, "a baby boom echoes and fades"), (bottom, 2.5, "the echoes grow")]:
    run = agepop.simulate(model.with_parameters(w=w), until=600, every=1)
    ax.plot(run.t, run["women.births"])
    ax.set(title=f"w = {w}: {title}", ylabel="births, relative to steady")

births = run["women.births"]
late = run.t > run.t[-1] - hopf.period
crest = run.t[late][births[late].argmax()]
bottom.axvspan(crest - hopf.period, crest, alpha=0.15, label=f"{hopf.period:.1f} years")
bottom.set(xlabel="year")
bottom.legend(loc="upper left")

diagram.save("easterlin-waves.h5")
figure.savefig("easterlin-waves.png", dpi=150)
print("Wrote easterlin-waves.h5 and easterlin-waves.png")

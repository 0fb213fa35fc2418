"""Do a few ODEs give the same answer as the equation with ages?

When mortality is the same at every age, weighted sums of the density obey ODEs of their own
(Gurtin and MacCamy 1979). Here they are derived for Levine's (1981) prey and egg-eating predator.
The two forms are then solved separately, at ever tighter tolerances.
"""

import matplotlib.pyplot as plt
import numpy as np

import agepop

model = agepop.load("egg-predation")
odes = agepop.reduce(model)
print(odes, end="\n\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
figure.suptitle(f"The equation with ages and its {len(odes.variables)} ODEs agree")

for rtol in (1e-4, 1e-7, 1e-10):
    with_ages = agepop.simulate(model, until=40, every=0.25, rtol=rtol)
    reduced = agepop.simulate(odes, until=40, every=0.25, rtol=rtol)
    gap = np.abs(with_ages["prey.total"] - reduced["prey.total"])
    print(f"Largest gap in the prey at rtol {rtol:.0e}: {gap.max():.1e}")
    right.semilogy(with_ages.t[1:], gap[1:], label=f"{rtol:.0e}")
right.set(title="The gap shrinks with the tolerance", xlabel="time", ylabel="gap in the prey")
right.set_ylim(bottom=1e-17)
right.legend(title="rtol", loc="lower center", ncols=3)

for series, label in [("prey.total", "prey"), ("predator", "predator")]:
    (line,) = left.plot(with_ages.t, with_ages[series], label=f"{label}, with ages")
    dots = {"color": line.get_color(), "fillstyle": "none", "markevery": 4}
    left.plot(reduced.t, reduced[series], "o", label=f"{label}, by ODEs", **dots)
left.set(title="One solution, found in two ways", xlabel="time", ylabel="population")
left.legend(loc=(0.05, 0.35), ncols=2)

with_ages.save("pde-against-reduction.h5")
figure.savefig("pde-against-reduction.png", dpi=150)
print("Wrote pde-against-reduction.h5 and pde-against-reduction.png")

"""Draws the README's picture."""

from pathlib import Path

import bioecon

figure = bioecon.load("harp-seal").steady_state("0:0.1:0.01").plot()
shown = [axes for axes in figure.axes if axes.get_ylabel().startswith(("Pup harvest", "Payoff"))]
for axes in set(figure.axes) - set(shown):
    axes.remove()
grid = figure.add_gridspec(1, 2)
for place, axes in zip(grid, shown):
    axes.set_subplotspec(place)
shown[-1].set_ylabel("Payoff a year, 1976 dollars")
figure.set_size_inches(9, 3.1)
figure.savefig(Path(__file__).with_name("harp-seal.png"), dpi=100)

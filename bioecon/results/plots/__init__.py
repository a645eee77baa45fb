"""This package draws results. It is imported only when one is drawn, as Matplotlib loads slowly.

A function named `draw_...` fills axes that it is given. One that returns a `Figure` is the whole
plot of a result.
"""

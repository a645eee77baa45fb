"""Models of the size that papers use, with the best value known for each.

The values are from CasADi and Ipopt, on code that shares nothing with bioecon, to the digits shown.
"""

from pathlib import Path

BEST = {
    "dice2016": "4517.3147",
    "dice2016-states": "4517.3147",
    "age10": "13440.08",
    "forest12": "19596.551",
    "baltic24": "1259.8133",
    "patches9": "7.8515",
    "sir": "-0.55383",
    "gisser": "310002600",
    "invasive": "-128.2017",
    "dasgupta-heal": "-20.484",
    "capital": "2345.0809",
    "aquaculture": "17781627",
    "shrimp": "2043.4874",
}
# Other timings of its pulses earn more than CasADi found, so a test simulates the better path.
BEATEN = ("age10",)
# The others change with time, or with the seasons.
STATIONARY = [name for name in BEST if not name.startswith(("dice", "shrimp"))]


def path_of(name):
    return Path(__file__).with_name("cases") / "research" / f"{name}.toml"


def is_best(name, value):
    """Whether `value` rounds to the best known, or is at most a millionth above, unless beaten."""
    decimals = len(BEST[name].partition(".")[2])
    gap = value - float(BEST[name])
    rounding = 10.0**-decimals / 2
    return gap >= -rounding and (name in BEATEN or gap <= rounding + 1e-6 * abs(value))

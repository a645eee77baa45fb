"""Limits on size and run length, and the check of a whole number against its limit.

Each is the most that is allowed, unless it says otherwise. Each sits above real use, and
docs/limits.md lists them all.
"""

from numbers import Integral

from bioecon.errors import InputError

# Files
FILE_BYTES = 50_000_000
TABLE_CELLS = 5_000_000  # in a table, or in a sheet up to its last filled cell

# Models
EXPRESSION_CHARACTERS = 10_000
EXPRESSION_DEPTH = 100  # levels of nesting
EXPRESSION_NODES = 50_000  # terms, with definitions written out
STATES = 200
CONTROLS = 200
MEMBERS = 50_000  # of a set, or indexed names in all
LISTED_VALUES = 200  # that a control may take
SERIES_VALUES = 366  # in the `values` of a series
AGE = 60  # at first birth, or at recruitment
LAG = 100  # in steps

# Time
STEPS = 366  # in a year
STEP_YEARS = 100  # in a step
FASTEST_RATE = 512  # a year, at which the states may change in continuous time
YEARS = 10_000  # in a horizon or a history
PERIODS = 200_000  # steps in a horizon, or rows of a continuous path

# Optimal paths
PROGRAM_VARIABLES = 500_000  # states and controls, times the horizon
SMALLEST_WEIGHT = 1e-280  # the least discount weight of a period, to stay within floating point
KINK_CASES = 256  # smooth constraints into which one with kinks is split
STARTS = 1_000  # of the search

# Policy functions, from Bellman's equation
POLICY_STATES = 3  # with each lag counted
POLICY_CHOICES = 5_000  # combinations of controls that are scanned
POLICY_OUTCOMES = 1_000  # combinations of shocks that are summed over

# Scenarios and tuning
SCENARIO_CASES = 200  # in a grid
REPLICATES = 5_000_000
TUNED_VALUES = 8  # free values
TUNED_YEARS = 50_000_000  # replicates times years
SURVEYS = 20  # that a procedure may read
REFITTED_YEARS = 5_000_000_000  # years of data in all the refits of one scenario

# Fits and assessments
DRAWS = 2_000_000  # of Monte Carlo
BOOTSTRAP = 100_000  # refits
CHAIN_DRAWS = 20_000  # in one chain of the sampler
TRIES = 5  # of the sampler
GRADIENTS = 500_000  # the sampler's usual budget for all its tries
SAMPLING = 20_000_000_000  # gradients times the values in each, which cuts a large model's budget
PEELS = 20  # of a retrospective analysis
HIDDEN_STATES = 20_000  # states with process error, times years

# Any command
GRID = 10_000  # values in a list, or cases in a grid
JOBS = 256


def count(name: str, value: object, most: int, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number from `least` to `most`.

    Otherwise raise an input error that calls it by `name`. 3.0 is a whole number, and True is not.
    """
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(f"{name} is {value}; give a whole number from {least} to {most:,}.")
    return int(value)


def seed(value: object) -> int:
    """Return `value` as a random seed, which is at least 0 and fits a signed 64-bit integer."""
    return count("the seed", value, 2**63 - 1, least=0)

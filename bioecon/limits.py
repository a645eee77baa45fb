"""Limits on size and run length. Each sits above real use; docs/limits.md lists them."""

from numbers import Integral

from bioecon.errors import InputError

FILE_BYTES = 50_000_000
TABLE_CELLS = 5_000_000
EXPRESSION_CHARACTERS = 10_000
EXPRESSION_DEPTH = 100
EXPRESSION_NODES = 50_000
STATES = 200
CONTROLS = 200
MEMBERS = 50_000
LISTED_VALUES = 200
POLICY_STATES = 3
POLICY_CHOICES = 5_000
POLICY_OUTCOMES = 1_000
TUNED_VALUES = 8
TUNED_YEARS = 50_000_000
SURVEYS = 20
REFITTED_YEARS = 5_000_000_000
SCENARIO_CASES = 200
AGE = 60
LAG = 100
STEPS = 366
STEP_YEARS = 100
SERIES_VALUES = 366
FASTEST_RATE = 512
YEARS = 10_000
PERIODS = 200_000
PROGRAM_VARIABLES = 500_000
SMALLEST_WEIGHT = 1e-280
KINK_CASES = 256
STARTS = 1_000
GRID = 10_000
REPLICATES = 5_000_000
DRAWS = 2_000_000
CHAIN_DRAWS = 20_000
GRADIENTS = 500_000
TRIES = 5
SAMPLING = 20_000_000_000
PEELS = 20
HIDDEN_STATES = 20_000
BOOTSTRAP = 100_000
JOBS = 256


def count(name: str, value: object, most: int, least: int = 1) -> int:
    """`value`, checked to be a whole number within its limits."""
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
    return count("the seed", value, 2**63 - 1, least=0)

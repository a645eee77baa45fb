"""What bioecon does when the user does not say. Signatures and the help both read these."""

SEED = 0

# Optimal paths
HORIZON = 100  # years, for a problem that states none
STARTS = 16  # from which the search for a path climbs

# Projections of policies
COLLAPSE = 0.1  # the share of its unfished size below which a stock has collapsed
REPLICATES = 2_000  # for `tune` and `kobe`, if the problem states no number
QUOTA_REPLICATES = 10_000
QUOTA_PROBABILITY = 0.8
QUOTA_LEVEL = "0.7*unfished"
QUOTA_HORIZON = 15
KOBE_HORIZON = 10

# The history of a stock
SOLVED_PARAMETER = "K"  # which a reconstruction sets to meet its target
ESTIMATED_PARAMETERS = ("r", "K")
CHAIN_DRAWS = 1_000  # in each chain of an assessment, at first
PEELS = 5  # refits of an assessment without its last years
MONTE_CARLO_DRAWS = 10_000
PEAK_YEARS = 10  # over which Mitchell's method adds up the catch

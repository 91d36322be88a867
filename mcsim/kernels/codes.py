"""The integer codes that compiled code and Python share. Importing them loads no compiler."""

# How a fit ended. Kernels return these codes, since warnings are not thread-safe.
OK, BOUNDARY, MAX_ITER, FAILED = range(4)
STATUS_NAMES = ("ok", "boundary", "max_iter", "failed")

# The fields of a record, which summarises a sample: its size, its mean, the sums of the second to
# fourth powers of the deviations from the mean, and how many values are below −margin and above
# +margin.
COUNT, MEAN, M2, M3, M4, BELOW, ABOVE = range(7)
RECORD_SIZE = 7

# The fields of a recipe, which defines a quantity to average over replications, such as a squared
# error. They are one of the formulas below, the two columns a and b that it is applied to, and a
# constant.
FORMULA, FIRST, SECOND, CONSTANT = range(4)
VALUE = 0  # a
ABSOLUTE = 1  # |a|
SQUARE = 2  # a²
EQUALS = 3  # whether a is the recipe's constant
COVERED = 4  # whether |a| is at most the constant times b
ABSOLUTE_GAP = 5  # |a| − |b|
SQUARED_GAP = 6  # a² − b²
MULTIPLE = 7  # a times the constant
DISTANCE = 8  # b − a
STRADDLE = 9  # whether a ≤ 0 ≤ b
LACKING = 10  # whether b is NaN

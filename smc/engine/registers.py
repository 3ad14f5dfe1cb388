"""Where everything lies in the memory that the filter loop works on.

A *cloud* is a block of float64 with a column for each particle and the log-weights in its last row. The *machine* is
an int64 array that begins with a kernel's frame, and holds the addresses and sizes of all else.
"""

import itertools

from smc.compiler.runtime import frame
from smc.engine.registry import BLOCKS, REPORT, ROW, SCRATCH, SOURCE, STATE, TARGET, WEIGHTS

# The words of the machine that hold the ports' addresses. The word after each holds its row length.
PREVIOUS, LIVE, ROW_AT, STATE_AT, WEIGHTS_AT, BLOCKS_AT, SCRATCH_AT, REPORT_AT = (
    frame.PORTS + 2 * port for port in (SOURCE, TARGET, ROW, STATE, WEIGHTS, BLOCKS, SCRATCH, REPORT)
)
STRIDE = LIVE + 1
BLOCK_WIDTH = BLOCKS_AT + 1

_words = itertools.count(frame.FRAME_SIZE)
SEED = next(_words)
N_PARTICLES = next(_words)
N_ROWS = next(_words)  # of a cloud, without the log-weights
COUNT = next(_words)  # particles in the live cloud
COUNT_BEFORE = next(_words)  # particles before the latest stage that changed their number
N_PARENTS = next(_words)  # particles before the latest resampling
N_CHILDREN = next(_words)  # particles after the row's resampling, if a hook has said; else 0, for as many as before
PARENTS = next(_words)  # uint32, from the latest resampling
HAS_PARENTS = next(_words)  # whether there has been one since the last report
KEPT = next(_words)  # the cloud that the row began with, to go back to if it fails
SIZE = next(_words)  # the leading rows of a cloud that have a covariance
N_AVERAGED = next(_words)  # the means that are reported
N_STORED = next(_words)  # those of them that are of leading rows; the weights' kernel sums the rest
MODE_ROW = next(_words)
N_MODES = next(_words)
N_ANGLES = next(_words)
IS_ANGLE = next(_words)  # int64, one for each of SIZE
TOP_KERNEL = next(_words)
TOP_CONSTANTS = next(_words)
WEIGHTS_KERNEL = next(_words)
WEIGHTS_CONSTANTS = next(_words)
MEANS_KERNEL = next(_words)  # or 0, if the weights' kernel takes those sums too; it has no constants
SPREAD_KERNEL = next(_words)
SPREAD_CONSTANTS = next(_words)
TASK = next(_words)  # these five functions are called by address, so that each is compiled once, and only if needed
EACH_BLOCK = next(_words)
RESAMPLER = next(_words)
MERGE_ANGLES = next(_words)
RECORDER = next(_words)
TEAM = next(_words)
TABLE = next(_words)  # rows of data
TABLE_WIDTH = next(_words)
PLANS = next(_words)  # int64: the address of each row's plan
REPORTS = next(_words)  # of the first row to be run
REPORT_WIDTH = next(_words)
CLOUDS = next(_words)  # where to record the first row's cloud, or 0
ANCESTORS = next(_words)  # uint32, STRIDE for each row
ROW_NUMBER = next(_words)  # within TABLE
N_DONE = next(_words)
JOB = next(_words)
FAILED_BLOCK = next(_words)  # one on which the job's kernel has failed; the later ones need not be tried
STAGE = next(_words)
FAILED = next(_words)  # the constants of the kernel that failed, by which Python knows it
BUFFERS = next(_words)  # three clouds; the last may be 0
MACHINE_SIZE = BUFFERS + 3

# The floats at the STATE port. LEVEL is the log of the sum of the live cloud's weights. THRESHOLD is the ESS below
# which a cloud of N_PARTICLES is resampled; that of a smaller cloud is lower in proportion.
LEVEL, LOG_LIKELIHOOD, THRESHOLD, LAST_ESS, LOWEST_ESS, STATE_SIZE = range(6)

# A report. From MEANS on come the means, the mode probabilities, the covariance's lower triangle, then the notes.
INCREMENT, ESS, RESAMPLED, MEANS = range(4)

# A block's row. From SUMS on it is laid out as a report is from MEANS on, then has each angle's sine and cosine.
# TOTAL times SCALE is the block's share of the whole weight.
TOP, TOTAL, SQUARES, SCALE, OFFSET, FIRST_CHILD, CODE, CULPRIT, SUMS = range(9)

# A stage. A plan is a heading, then its extras, then the stages to run, then END. See `stages` for the fields.
OP, FUNCTION, CONSTANTS, IS_PYTHON, PURPOSE = range(5)
FRESH, NEW_COUNT, OPENS_STATE = range(5, 8)  # of APPLY
IS_EVIDENCE, IS_REPORTED = range(8, 10)  # of WEIGH
ALWAYS, N_THEN, SCHEME, CHOOSER, CHOOSER_CONSTANTS = range(10, 15)  # of RESAMPLE
FIRST_ARGUMENT, SECOND_ARGUMENT = range(15, 17)  # of HOOK
N_EXTRAS, STAGE_SIZE = range(17, 19)  # of the heading
END, APPLY, WEIGH, RESAMPLE, HOOK = range(5)

SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = range(4)

# The loop's own failures. A kernel's codes are positive.
IMPOSSIBLE, NOT_FINITE = -1, -2

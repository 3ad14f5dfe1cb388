"""Where everything lies in the memory that the filter loop works on.

A *cloud* is a block of float64 with a column for each particle and the log-weights in its last row. The *machine* is
an int64 array that begins with a kernel's frame, and holds the addresses and sizes of all else.
"""

from smc.compiler.runtime import frame

# Ports. TARGET is the live cloud, and SOURCE the one that it was made from. WEIGHTS holds, after a weighing,
# exp(log-weight - its block's TOP). SCRATCH has a column for each particle, and is not resampled.
SOURCE, TARGET, ROW, STATE, WEIGHTS, BLOCKS, SCRATCH, REPORT, FREE_PORTS = range(9)

# The words of the machine that hold the ports' addresses.
(PREVIOUS, LIVE, ROW_AT, STATE_AT, WEIGHTS_AT, BLOCKS_AT, SCRATCH_AT, REPORT_AT) = range(
    frame.PORTS, frame.PORTS + 16, 2
)
STRIDE, BLOCK_WIDTH = LIVE + 1, BLOCKS_AT + 1

(
    SEED,
    N_PARTICLES,
    N_ROWS,  # of a cloud, without the log-weights
    COUNT,  # particles in the live cloud
    COUNT_BEFORE,  # particles before the latest stage that changed their number
    PARENTS,  # uint32, from the latest resampling
    HAS_PARENTS,  # whether there has been one since the last report
    KEPT,  # the cloud that the row began with, to go back to if it fails
    SIZE,  # the leading rows of a cloud that have a covariance
    N_AVERAGED,  # the means that are reported
    N_STORED,  # those of them that are of leading rows; the weights' kernel sums the rest
    MODE_ROW,
    N_MODES,
    N_ANGLES,
    IS_ANGLE,  # int64, one for each of SIZE
    TOP_KERNEL,
    TOP_CONSTANTS,
    WEIGHTS_KERNEL,
    WEIGHTS_CONSTANTS,
    TASK,  # these three functions are called by address, so that each is compiled once
    EACH_BLOCK,
    RESAMPLER,
    TEAM,
    TABLE,  # rows of data
    TABLE_WIDTH,
    PLANS,  # int64: the address of each row's plan
    REPORTS,  # of the first row to be run
    REPORT_WIDTH,
    CLOUDS,  # where to record the first row's cloud, or 0
    ANCESTORS,  # uint32, STRIDE for each row
    ROW_NUMBER,  # within TABLE
    N_DONE,
    JOB,
    STAGE,
    FAILED,  # the constants of the kernel that failed, by which Python knows it
    BUFFERS,  # three clouds; the last may be 0
) = range(frame.FRAME_SIZE, frame.FRAME_SIZE + 36)
MACHINE_SIZE = BUFFERS + 3

# The floats at the STATE port. LEVEL is the log of the sum of the live cloud's weights.
LEVEL, LOG_LIKELIHOOD, THRESHOLD, LAST_ESS, LOWEST_ESS, STATE_SIZE = range(6)

# A report. From MEANS on come the means, the mode probabilities, the covariance's lower triangle, then the notes.
INCREMENT, ESS, RESAMPLED, MEANS = range(4)

# A block's row. From SUMS on it is laid out as a report is from MEANS on, then has each angle's sine and cosine.
# TOTAL times SCALE is the block's share of the whole weight.
TOP, TOTAL, SQUARES, SCALE, OFFSET, FIRST_CHILD, CODE, CULPRIT, SUMS = range(9)

# A stage. A plan is a stage whose A is the number of extras, then the extras, then the stages to run, then END.
OP, FUNCTION, CONSTANTS, IS_PYTHON, PURPOSE, A, B, C, STAGE_SIZE = range(9)
END, APPLY, WEIGH, RESAMPLE, TALLY, HOOK = range(6)

SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = range(4)

# The loop's own failures. A kernel's codes are positive.
IMPOSSIBLE, NOT_FINITE = -1, -2

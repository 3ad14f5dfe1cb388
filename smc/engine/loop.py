"""The one filter loop. For each row it runs that row's plan, a list of stages, on the machine of `registers`.

For the bootstrap filter (Gordon, Salmond and Smith, 1993), with normalised weights W, the stages are

    Apply      x_i ~ p(x_t | x_{t-1} = x_i)        w_i = W_i p(y_t | x_i)
    Weigh      log p(y_t | y_{<t}) = log sum(w)    W = w / sum(w)    ESS = 1 / sum(W^2)    mean = sum(W_i x_i)
    Resample   if ESS is below the threshold, x_i = x_{parent(i)} and W_i = 1 / N
"""

from __future__ import annotations

import math

from smc.compiler.backend import philox
from smc.compiler.runtime import frame, native
from smc.compiler.runtime.frame import BLOCK
from smc.compiler.runtime.native import call, floats, positions, words
from smc.engine import moments, resampling, threads
from smc.engine import registers as at
from smc.timeline import INDEX, REPEAT

_inner = native.jit(inner=True, allocates=False)

# What to do to each block; several may be joined.
_KERNEL, _WEIGHTS, _MEANS, _SPREAD, _PARENTS, _CHILDREN = 1, 2, 4, 8, 16, 32


def task(machine: int, block: int, thread: int, crew: int) -> int:
    """The machine's JOB, on one block of particles."""
    m = words(machine)
    job, stage, start = m[at.JOB], words(m[at.STAGE]), block * BLOCK
    stop, row = min(start + BLOCK, m[at.COUNT]), floats(moments.block_row(machine, block))
    if job & _KERNEL:
        if block > m[at.FAILED_BLOCK]:
            return 0
        own = threads.private_frame(crew, thread)
        for k in range(frame.FRAME_SIZE):
            words(own)[k] = m[k]
        row[at.CODE] = call(stage[at.FUNCTION], own, stage[at.CONSTANTS], start, stop)
        if row[at.CODE]:
            row[at.CULPRIT] = floats(own)[frame.FAULT_VALUE]
            m[at.FAILED_BLOCK] = block
            return 0
    if job & _WEIGHTS:
        call(m[at.TOP_KERNEL], machine, m[at.TOP_CONSTANTS], start, stop)
        call(m[at.WEIGHTS_KERNEL], machine, m[at.WEIGHTS_CONSTANTS], start, stop)
    if job & _MEANS:
        if m[at.MEANS_KERNEL]:
            call(m[at.MEANS_KERNEL], machine, 0, start, stop)
        share = 1.0 / row[at.TOTAL] if row[at.TOTAL] > 0 else 0.0
        for k in range(at.SUMS, at.SUMS + m[at.N_AVERAGED] + m[at.N_MODES]):
            row[k] *= share
    if job & _SPREAD:
        call(m[at.SPREAD_KERNEL], machine, m[at.SPREAD_CONSTANTS], start, stop)
    if job & _PARENTS:
        resampling.block_parents(m[at.WEIGHTS_AT], m[at.BLOCKS_AT], m[at.BLOCK_WIDTH], block, stop - start,
                                 _uniform(machine), _strata(machine), m[at.N_CHILDREN], m[at.PARENTS])  # fmt: skip
    if job & _CHILDREN:
        resampling.copy_children(m[at.PREVIOUS], m[at.LIVE], m[at.STRIDE], m[at.N_ROWS], m[at.PARENTS], start, stop)
        log_weights = floats(log_weights_of(machine))
        for i in range(start, stop):
            log_weights[i] = 0.0
    return 0


@_inner
def log_weights_of(machine: int) -> int:
    m = words(machine)
    return m[at.LIVE] + 8 * m[at.N_ROWS] * m[at.STRIDE]


@_inner
def _uniform(machine: int) -> float:
    return philox.uniform_at(words(machine)[frame.KEY], words(machine)[frame.STEP], 0)


@_inner
def _strata(machine: int) -> int:
    """Until the children are copied, the new cloud's last row holds the resampling's noise."""
    return log_weights_of(machine) if words(words(machine)[at.STAGE])[at.SCHEME] == at.STRATIFIED else 0


@_inner
def take_fresh_cloud(machine: int) -> None:
    """The live cloud becomes the source. The one that the row began with is reused only if there is no other."""
    m = words(machine)
    fresh = m[at.KEPT]
    for k in range(at.BUFFERS + 2, at.BUFFERS - 1, -1):
        if m[k] != 0 and m[k] != m[at.LIVE] and m[k] != m[at.KEPT]:
            fresh = m[k]
    m[at.PREVIOUS], m[at.LIVE] = m[at.LIVE], fresh


def each_block(machine: int, job: int, _: int, __: int) -> int:
    """Do a job on every block. Gives the first failed block's code, so that errors do not depend on the threads."""
    m = words(machine)
    m[at.JOB], n_blocks = job, -(-m[at.COUNT] // BLOCK)
    m[at.FAILED_BLOCK] = n_blocks
    threads.share(m[at.TEAM], m[at.TASK], machine, n_blocks)
    for block in range(n_blocks if job & _KERNEL else 0):
        row = floats(moments.block_row(machine, block))
        if row[at.CODE]:
            floats(machine)[frame.FAULT_VALUE] = row[at.CULPRIT]
            return int(row[at.CODE])
    return 0


@_inner
def _do(machine: int, job: int) -> int:
    return call(words(machine)[at.EACH_BLOCK], machine, job, 0, 0)


@_inner
def _call_once(machine: int, stage: int, a: int, b: int) -> int:
    m, s = words(machine), words(stage)
    m[frame.RECEIPT] = 0
    code = call(s[at.FUNCTION], machine, s[at.CONSTANTS], a, b)
    return 1 if s[at.IS_PYTHON] and not m[frame.RECEIPT] else code


@_inner
def _weighing(machine: int, stage: int) -> int:
    """The job of a WEIGH stage. With angles, the spread must wait for the whole cloud's mean."""
    if not words(stage)[at.IS_REPORTED]:
        return _WEIGHTS
    return _WEIGHTS | _MEANS | (0 if words(machine)[at.N_ANGLES] else _SPREAD)


@_inner
def apply(machine: int, stage: int, then: int) -> int:
    """Run an APPLY stage, and on each block the job `then`. Hooks may call it too."""
    m, s = words(machine), words(stage)
    m[at.STAGE] = stage
    if s[at.FRESH]:
        take_fresh_cloud(machine)
    if s[at.NEW_COUNT]:
        m[at.COUNT_BEFORE] = m[at.COUNT]
        m[at.COUNT] = s[at.NEW_COUNT]
    if not s[at.IS_PYTHON]:
        return _do(machine, _KERNEL | then)
    code = _call_once(machine, stage, 0, m[at.COUNT])
    return _do(machine, then) if then and not code else code


@_inner
def _finish_weighing(machine: int, stage: int) -> int:
    """Merge the blocks' sums into the likelihood's increment, the ESS and the moments."""
    m, s = words(machine), words(stage)
    state, report, n_blocks = floats(m[at.STATE_AT]), floats(m[at.REPORT_AT]), -(-m[at.COUNT] // BLOCK)
    level = moments.merge_weights(machine, n_blocks)
    if not abs(level) < math.inf:
        return at.IMPOSSIBLE if level < 0 else at.NOT_FINITE
    if s[at.IS_EVIDENCE]:
        state[at.LEVEL] = level
        report[at.INCREMENT] += level
    if s[at.IS_REPORTED]:
        report[at.ESS] = state[at.LAST_ESS]
        moments.merge_means(machine, n_blocks)
        if m[at.N_ANGLES]:
            call(m[at.MERGE_ANGLES], machine, n_blocks, 0, 0)
            _do(machine, _SPREAD)
        if not moments.merge_spread(machine, n_blocks):
            return at.NOT_FINITE
        if m[at.CLOUDS]:
            call(m[at.RECORDER], machine, 0, 0, 0)
        m[at.HAS_PARENTS], m[at.COUNT_BEFORE] = 0, m[at.COUNT]
    return 0


def record(machine: int, _: int, __: int, ___: int) -> int:
    """Keep the weighted cloud, and where each particle's ancestor lies in the one that was kept before."""
    m = words(machine)
    size = (m[at.N_ROWS] + 1) * m[at.STRIDE]
    live, kept = floats(m[at.LIVE]), floats(m[at.CLOUDS] + 8 * size * m[at.N_DONE])
    for k in range(size):
        kept[k] = live[k]
    ancestors, parents = positions(m[at.ANCESTORS] + 4 * m[at.STRIDE] * m[at.N_DONE]), positions(m[at.PARENTS])
    before, has_parents = m[at.COUNT_BEFORE], m[at.HAS_PARENTS]
    for i in range(m[at.COUNT]):
        column = i if i < before else i % before
        ancestors[i] = parents[column] if has_parents else column
    for row in range(m[at.N_ROWS] + 1):  # places that are not in use get copies of weight zero
        filler = kept[row * m[at.STRIDE]] if row < m[at.N_ROWS] else -math.inf
        for i in range(m[at.COUNT], m[at.N_PARTICLES]):
            kept[row * m[at.STRIDE] + i] = filler
            ancestors[i] = ancestors[0]
    return 0


def choose_scattered(machine: int, _: int, count: int, n_children: int) -> int:
    """The parents of residual and multinomial resampling."""
    m = words(machine)
    is_residual = words(m[at.STAGE])[at.SCHEME] == at.RESIDUAL
    resampling.scattered_parents(m[at.WEIGHTS_AT], m[at.BLOCKS_AT], m[at.BLOCK_WIDTH], count, log_weights_of(machine),
                                 -math.log(_uniform(machine)), is_residual, n_children, m[at.PARENTS])  # fmt: skip
    return 0


def resample(machine: int, stage: int, _: int, __: int) -> int:
    """Draw each child's parent with chance W_i, copy the parents to a fresh cloud, and set every log-weight to 0."""
    m, s = words(machine), words(stage)
    count, blocks, width = m[at.COUNT], m[at.BLOCKS_AT], m[at.BLOCK_WIDTH]
    n = m[at.N_CHILDREN] if m[at.N_CHILDREN] else count
    m[at.STAGE], m[at.N_PARENTS], m[at.N_CHILDREN], m[at.COUNT] = stage, count, n, n
    take_fresh_cloud(machine)
    if s[at.SCHEME] != at.SYSTEMATIC:
        _do(machine, _KERNEL)
    if s[at.CHOOSER]:
        call(s[at.CHOOSER], machine, s[at.CHOOSER_CONSTANTS], count, n)
    else:
        resampling.share_out(blocks, width, -(-count // BLOCK), _uniform(machine), _strata(machine), n)
        m[at.COUNT] = count
        _do(machine, _PARENTS)
    m[at.COUNT], m[at.COUNT_BEFORE], m[at.N_CHILDREN] = n, n, 0
    _do(machine, _CHILDREN)
    floats(m[at.STATE_AT])[at.LEVEL] = math.log(n)
    floats(m[at.REPORT_AT])[at.RESAMPLED] = 1.0
    m[at.HAS_PARENTS] = 1
    return 0


@native.jit(inner=True, allocates=False, fastmath={"reassoc"})
def _mean(values: int, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += floats(values)[i]
    return total / count


def tally(machine: int, _: int, row: int, column: int) -> int:
    """The hook of a `Tally`."""
    m = words(machine)
    floats(m[at.REPORT_AT])[column] += _mean(m[at.SCRATCH_AT] + 8 * row * m[at.STRIDE], m[at.COUNT])
    return 0


@_inner
def _run_plan(machine: int, plan: int) -> int:
    """One row's stages, in order, until one fails."""
    m = words(machine)
    state, here, size = floats(m[at.STATE_AT]), m[at.ROW_AT], 8 * at.STAGE_SIZE
    stage, code = plan + size * (1 + words(plan)[at.N_EXTRAS]), 0
    while code == 0 and words(stage)[at.OP] != at.END:
        s, running = words(stage), stage
        op, stage = s[at.OP], stage + size
        threshold = state[at.THRESHOLD] * (m[at.COUNT] / m[at.N_PARTICLES])
        if op == at.RESAMPLE and not (s[at.ALWAYS] or state[at.LAST_ESS] < threshold):
            stage += size * s[at.N_THEN]
            continue
        m[frame.KEY] = philox.subkey(m[at.SEED], s[at.PURPOSE], int(floats(here)[REPEAT]))
        m[at.FAILED] = words(running)[at.CONSTANTS]
        if op == at.APPLY:
            joined = words(stage)[at.OP] == at.WEIGH  # each block is then weighed while it is in the cache
            code = apply(machine, running, _weighing(machine, stage) if joined else 0)
            if joined and code == 0:
                op, running, stage = at.WEIGH, stage, stage + size
        elif op == at.WEIGH:
            _do(machine, _weighing(machine, running))
        elif op == at.RESAMPLE:
            call(m[at.RESAMPLER], machine, running, 0, 0)
        elif op == at.HOOK:
            code = _call_once(machine, running, s[at.FIRST_ARGUMENT], s[at.SECOND_ARGUMENT])
        if op == at.WEIGH:
            code = _finish_weighing(machine, running)
        m[at.ROW_AT] = here
    return code


def run_rows(machine: int, start: int, stop: int, _: int) -> int:
    """Run rows `start` to `stop` of the table. A row that fails changes nothing; N_DONE counts those before it."""
    m = words(machine)
    state = floats(m[at.STATE_AT])
    m[at.N_DONE] = 0
    state[at.LOWEST_ESS] = math.inf
    for number in range(start, stop):
        m[at.ROW_NUMBER] = number
        m[at.ROW_AT] = m[at.TABLE] + 8 * number * m[at.TABLE_WIDTH]
        m[at.REPORT_AT] = m[at.REPORTS] + 8 * m[at.N_DONE] * m[at.REPORT_WIDTH]
        m[frame.STEP] = int(floats(m[at.ROW_AT])[INDEX])
        m[at.KEPT] = m[at.PREVIOUS] = m[at.LIVE]
        level, count = state[at.LEVEL], m[at.COUNT]  # to go back to, with KEPT
        report = floats(m[at.REPORT_AT])
        m[at.COUNT_BEFORE], m[at.N_CHILDREN] = count, 0
        for k in range(m[at.REPORT_WIDTH]):
            report[k] = 0.0
        code = _run_plan(machine, words(m[at.PLANS])[number])
        if code:
            m[at.LIVE], state[at.LEVEL], m[at.COUNT] = m[at.KEPT], level, count
            return code
        state[at.LOG_LIKELIHOOD] += report[at.INCREMENT]
        state[at.LOWEST_ESS] = min(state[at.LOWEST_ESS], report[at.ESS])
        m[at.N_DONE] += 1
    return 0

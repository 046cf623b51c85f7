"""How many trials the torch engine plays at once."""

from torchband._simulation import memory
from torchband._simulation.job import Job
from torchband._simulation.memory import ceil_div, round_up
from torchband._simulation.streams import BLOCK_TRIALS

# Large enough to hide the cost of a torch call, small enough to stay in the cache.
_CPU_TILE_TRIALS = 2**15
_CPU_TILE_BYTES = 2**25
_COMPILED_TILE_TRIALS = 2**13  # a whole stretch of rounds is then one call
_CACHE_LINE_TRIALS = 16
# How much longer than usual a torch call lasts, when it is a compiled stretch or OFUL's eigh.
_LONG_CALL = 64
_DEVICE_MEMORY_SHARE = 4

# How many of each one trial holds at once, counting temporaries.
_VECTORS = 16
_MATRICES = 4
_MATRICES_WITH_RULE = 10
_COPIES_OF_ARMS = 6
_SQUARING_BYTES = 24 * 8  # for each entry of a matrix, in `farthest_by_squaring`
# A posterior over arms is worked out at each of some dozens of levels of misfit.
_TALLY_NUMBERS_PER_ARM = 200
_TALLY_MATRICES = 100


def working_bytes(job: Job) -> int:
    """The memory that one trial needs during a round."""
    dim = job.dim
    arm_count = job.arm_count
    numbers = (_VECTORS + _COPIES_OF_ARMS * arm_count) * dim
    if not job.isotropic:
        numbers += (_MATRICES if job.stop is None else _MATRICES_WITH_RULE) * dim**2
    if job.class_rows is not None:
        numbers += arm_count * dim**2 + _MATRICES * arm_count**2
    if job.keeps_tally:
        numbers += _TALLY_NUMBERS_PER_ARM * arm_count + _TALLY_MATRICES * dim**2
    squares = job.device.type != "cpu" and not arm_count and job.optimistic
    return numbers * job.dtype.itemsize + (_SQUARING_BYTES * dim**2 if squares else 0)


def cpu_tile_size(job: Job, compile: bool) -> int:
    """The size ignores threads and processes, so that those cannot change any rounding."""
    working = working_bytes(job)
    most = _COMPILED_TILE_TRIALS if compile else _CPU_TILE_TRIALS
    most = max(1, min(most, _CPU_TILE_BYTES // working))
    tiles = ceil_div(job.trials, most)
    # Threads with short torch calls only fight over the interpreter.
    call_length = _LONG_CALL if compile or job.optimistic else 1
    if job.trials * working * call_length > _CPU_TILE_BYTES // 2:
        tiles = round_up(tiles, 2)
    size = ceil_div(job.trials, tiles)
    # Compiled loops are a little faster when every row starts on a cache line.
    return round_up(size, _CACHE_LINE_TRIALS) if compile and size > BLOCK_TRIALS else size


def device_tile_size(job: Job, trial_bytes: int, processes: int) -> int:
    most = max(1, memory.capacity(job.device) // _DEVICE_MEMORY_SHARE // trial_bytes)
    most = 2 ** (most.bit_length() - 1)  # so that a little less free memory compiles nothing anew
    tiles = max(ceil_div(job.trials, most), processes)
    return ceil_div(job.trials, tiles)

"""How many trials the fused engine plays at once, and for how many rounds in one call."""

from torchband._policies.lingape import LinGapE
from torchband._simulation.fused.lanes import WIDTH
from torchband._simulation.job import Job
from torchband._simulation.memory import ceil_div, round_up
from torchband._simulation.streams import BLOCK_TRIALS, CHUNK_ROUNDS

# Costs are in multiply-adds, for one round of one trial.
_PRODUCTS_IN_UPDATE = 3
_PRODUCTS_IN_LINGAPE = 3
_JACOBI_COST_PER_CUBE = 8
_NORMAL_COST = 16

# Costly trials come in smaller tiles, so that a few hundred still fill the threads.
_TILE_BELOW_COST = {2**11: BLOCK_TRIALS, 2**18: BLOCK_TRIALS // 4}
# A certificate takes a hundred torch calls, however few trials it is for.
_GROWTH_WITH_RULE = 8
# Setting a tile up takes a tenth of a cheap run, so many trials come in tiles twice as large.
_MANY_TRIALS = 2**14
_COST_WORTH_A_THREAD = 10**8
# The random numbers of one call fit the cache, and it takes a fraction of a second.
_DRAWS_PER_CALL = 2**20
_DRAWS_PER_CALL_WITH_FRESH_ARMS = 2**18
_TILE_WITH_FRESH_ARMS = 256
_COST_PER_CALL = 2**28

# How many of each one trial holds at once.
_VECTORS = 12
_MATRICES = 2
_MATRICES_WITH_RULE = 7
_NUMBERS_PER_ARM = 4
_COPIES_OF_DRAWS = 2


def tile_size(job: Job) -> int:
    """The size ignores threads and processes, so that those cannot change any rounding."""
    cost = _round_cost(job)
    most = next((size for bound, size in _TILE_BELOW_COST.items() if cost < bound), WIDTH)
    if job.context_draws:
        most = min(most, _TILE_WITH_FRESH_ARMS)
    if job.stop is not None and most > WIDTH:
        most *= _GROWTH_WITH_RULE
    elif most == BLOCK_TRIALS and job.trials >= _MANY_TRIALS:
        most *= 2
    tiles = ceil_div(job.trials, most)
    if tiles > 1 or job.trials * job.rounds * cost > _COST_WORTH_A_THREAD:
        tiles = round_up(tiles, 2)
    size = ceil_div(job.trials, tiles)
    # Tiles that share a block must each step through its random numbers.
    return round_up(size, BLOCK_TRIALS if size > BLOCK_TRIALS * 3 // 4 else WIDTH)


def stride(job: Job, size: int) -> int:
    most_draws = _DRAWS_PER_CALL_WITH_FRESH_ARMS if job.context_draws else _DRAWS_PER_CALL
    if job.stop is None and size > BLOCK_TRIALS:
        most_draws *= 2  # a doubled tile plays as many rounds in a call as a single one
    by_draws = most_draws // (size * (1 + job.draws + job.context_draws))
    return max(1, min(by_draws, _COST_PER_CALL // (_round_cost(job) * size)))


def tile_bytes(job: Job, size: int) -> int:
    matrices = _MATRICES if job.stop is None else _MATRICES_WITH_RULE
    numbers = size * (_VECTORS * job.dim + matrices * _state_size(job))
    numbers += size * _NUMBERS_PER_ARM * job.arm_count
    if isinstance(job.policy, LinGapE):
        numbers += WIDTH * (job.arm_count + _PRODUCTS_IN_LINGAPE * job.dim) * job.dim
    rows = CHUNK_ROUNDS + stride(job, size) * (1 + job.draws)
    numbers += _COPIES_OF_DRAWS * max(size, BLOCK_TRIALS) * rows
    numbers += _COPIES_OF_DRAWS * size * (stride(job, size) + 1) * job.context_draws
    return numbers * job.dtype.itemsize


def _state_size(job: Job) -> int:
    return job.dim if job.isotropic else job.dim**2


def _round_cost(job: Job) -> int:
    cost = _PRODUCTS_IN_UPDATE * _state_size(job) + _NORMAL_COST * (job.draws + job.context_draws)
    if isinstance(job.policy, LinGapE):
        return cost + _PRODUCTS_IN_LINGAPE * (job.arm_count + job.dim) * job.dim**2
    if job.optimistic and job.context_draws:
        return cost + job.arm_count * job.dim**2
    if job.optimistic and not job.arm_count:
        return cost + _JACOBI_COST_PER_CUBE * job.dim**3
    return cost + job.arm_count * job.dim

"""`Ridge` in real processes on loopback. Run as a script, this file is one of them."""

import copy
import os
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from helpers import close, two_ranks
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel

import torchband as tb


def repeated_reductions_count_each_row_once(rank):
    ridge = tb.Ridge(1, 0)
    for value in range(5):
        ridge.update([1.0], value).all_reduce()
    assert ridge.all_reduce().count == 10
    close(ridge.estimate, [2])


def repeated_reductions_equal_one_at_the_end(rank):
    generator = torch.Generator().manual_seed(rank)
    for forgetting in (1.0, 0.8):
        often, once = (tb.Ridge(2, batch_shape=(3,), forgetting=forgetting) for _ in range(2))
        for _ in range(3):
            x, y, weight = torch.rand(3, 3, 4, 2, generator=generator, dtype=torch.float64)
            other = tb.Ridge(2, batch_shape=(3,), forgetting=forgetting).update(y, x[..., 1])
            for ridge in (often, once):
                ridge.update(x, y[..., 0], weight[..., 0]).merge(other)
            often.all_reduce()
        for key in ("data_factor", "ridge_factor", "count", "log_weight", "max_weight"):
            close(getattr(often, key), getattr(copy.deepcopy(once).all_reduce(), key))


def each_problems_shared_rows_age_as_on_its_busiest_rank(rank):
    ridge = tb.Ridge(1, 0, batch_shape=2, forgetting=0.5).update([1.0], [0, 0]).all_reduce()
    ridge.update([1.0], 6.0, index=rank).all_reduce()
    assert ridge.count.tolist() == [3, 3]
    close(ridge.estimate, [[3], [3]])  # two zeros at half weight, and one 6


def a_checkpoint_remembers_what_is_shared(rank):
    checkpoint = [tb.Ridge(1, 0).update({"a": 1}, 4 * rank).all_reduce().state_dict()]
    dist.broadcast_object_list(checkpoint)
    for loading in ({0, 1}, {1}):
        ridge = tb.Ridge(1, 0)
        if rank in loading:
            ridge.load_state_dict(checkpoint[0])
        ridge.update([1], 8).all_reduce()
        assert (ridge.count, ridge.feature_names) == (4, ("a",))
        close(ridge.estimate, [5])


def groups_are_joined_once_or_refused(rank):
    alone = [dist.new_group([member]) for member in range(2)][rank]
    ridge = tb.Ridge(1, 0).update([1], rank).all_reduce(alone).all_reduce(alone).all_reduce()
    assert ridge.count == 2
    with pytest.raises(ValueError, match="different groups"):
        ridge.all_reduce(alone).all_reduce()
    with pytest.raises(ValueError, match="same feature_names"):
        tb.Ridge(1, feature_names=[rank]).all_reduce()
    with pytest.raises(ValueError, match="same regularizer"):
        tb.Ridge(1, rank).all_reduce()


def a_wrapper_leaves_each_rank_its_rows(rank, model):
    ridge, wrapped = model[1], DistributedDataParallel(model)
    averaged = AveragedModel(model)
    for total in (10, 30):
        for _ in range(10 - (total == 10)):
            ridge.update([1.0], 10.0 * rank)
            wrapped(torch.ones(2, 1)).sum().backward()
        assert ridge.count == total
        averaged.update_parameters(model)
        close(averaged.module[1].estimate, ridge.estimate)
        wrapped(torch.ones(2, 1)).sum().backward()
        if total == 10:
            close(ridge.estimate, [10 * rank])
            close(ridge.state_dict()["data_factor"][0, 1], 10**1.5 * rank)
        assert ridge.all_reduce().count == total + 10
        close(ridge.estimate, [5])


def worker(rank, meeting_place):
    early = nn.Sequential(nn.Linear(1, 1), tb.Ridge(1, 0).update([1.0], 10.0 * rank))
    patience = timedelta(seconds=100)
    dist.init_process_group("gloo", f"file://{meeting_place}", patience, world_size=2, rank=rank)
    repeated_reductions_count_each_row_once(rank)
    repeated_reductions_equal_one_at_the_end(rank)
    each_problems_shared_rows_age_as_on_its_busiest_rank(rank)
    a_checkpoint_remembers_what_is_shared(rank)
    groups_are_joined_once_or_refused(rank)
    a_wrapper_leaves_each_rank_its_rows(rank, early)
    dist.barrier()


def test_ridge_over_two_ranks(tmp_path):
    assert two_ranks(__file__, tmp_path, timeout=150) == [0, 0]


if __name__ == "__main__":
    worker(int(sys.argv[1]), sys.argv[2])
    os._exit(0)  # gloo can abort while it tears down its groups

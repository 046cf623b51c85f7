"""The short cuts of a single step agree with the long way."""

import math

import numpy as np
import pytest
import torch
from helpers import close

import torchband as tb
from torchband._estimation.tally import Tally
from torchband._linalg import batched, triangular

ARMS = torch.tensor([[1.0, 0, 0], [0.2, 1, 0], [0, -0.3, 1], [0.6, 0.6, 0.1]], dtype=torch.float64)
THETA = torch.tensor([1.0, -0.5, 0.2], dtype=torch.float64)


def randn(*shape):
    generator = torch.Generator().manual_seed(math.prod(shape))
    return torch.randn(shape, generator=generator, dtype=torch.float64)


class Spy(tb.StopRule):
    epsilon = 0.0

    def certify(self, evidence):
        self.seen = evidence
        return torch.zeros(1, dtype=torch.int64), torch.full((1,), math.inf)

    def loss(self, answer, truth):
        return truth.regret(answer)


@pytest.mark.parametrize("count", [0, 2, 5, 40])
def test_one_matrix_is_triangularized_as_a_batch_is(count):
    rows = randn(count, 5) * torch.logspace(-20, 20, count, dtype=torch.float64).unsqueeze(-1)
    expected = triangular.triangularize(rows.unsqueeze(0))[0]
    torch.testing.assert_close(triangular.triangularize(rows), expected, rtol=1e-12, atol=0)


def test_a_lone_trial_is_the_first_of_a_batch():
    left, right = randn(3, 5, 4), randn(3, 4, 2)
    close(batched.matmul(left[:1], right[:1]), batched.matmul(left, right)[:1])
    close(batched.matmul(left[0], right[:1]), batched.matmul(left[0], right)[:1])
    close(batched.matmul(left, right[:1]), left @ right[0])
    close(batched.dot(left[:1], left[:1]), batched.dot(left, left)[:1])
    close(batched.take(left, torch.tensor([2])), left[2:])


def test_a_tally_row_by_row_is_that_of_the_block():
    arms, rewards = torch.arange(20) % 3, 1e6 + randn(20)
    empty = tally = Tally.zeros(1, 4, arms.device)
    for arm, reward in zip(arms.tolist(), rewards.tolist(), strict=True):
        tally = tally.with_row(arm, reward)
    close(torch.stack(tally), torch.stack(empty.with_rows(arms, rewards)), 1e-8)


@pytest.mark.parametrize(
    "mixing", [torch.eye(3), randn(3, 5), torch.diag(torch.logspace(-8, 8, 3))]
)
def test_a_rule_sees_least_squares_once_the_rows_span_the_arms(mixing):
    spy, arms, y = Spy(), ARMS @ mixing.double(), randn(4)
    experiment = tb.Experiment(tb.Uniform(), arms=arms, stop=spy)
    determined = []
    for row, reward in zip(arms, y, strict=True):
        experiment.tell(row, reward)
        determined.append(bool(spy.seen.determined))
    assert determined == [False, False, True, True]
    fitted = ARMS @ torch.linalg.lstsq(ARMS, y).solution
    close(arms @ spy.seen.estimate[0], fitted, 1e-7)
    close(spy.seen.residual[0], (y - fitted).square().sum(), 1e-7)
    close(spy.seen.ridge_estimate[0], experiment.estimate)


def test_a_certificate_is_kept_though_no_one_looked():
    experiment = tb.Experiment(
        tb.LinGapE(), arms=ARMS, stop=tb.BestAction(0.1, 0.05), noise_std=0.1
    )
    experiment.tell(ARMS.repeat(20, 1), ARMS.repeat(20, 1) @ THETA)
    with pytest.warns(tb.MisfitWarning):
        experiment.tell(ARMS[3], 20 * float((ARMS[0] - ARMS[3]) @ THETA) * 2.1)
    assert (experiment.done, experiment.answer) == (True, 0)


def test_what_is_handed_in_or_out_is_not_shared():
    experiment = tb.Experiment(tb.LinGapE(), arms=ARMS, stop=tb.EstimateWithin(0.1, 0.05))
    asked = experiment.ask(2)
    expected = asked.clone()
    asked.zero_()
    experiment.pending.zero_()
    close(experiment.pending, expected)
    assert not any(map(torch.is_inference, (asked, experiment.answer, experiment.estimate)))


def test_a_users_policy_may_take_gradients():
    class Climbing(tb.Policy):
        def act(self, state, context):
            with torch.enable_grad():
                x = torch.zeros_like(context.estimate, requires_grad=True)
                (slope,) = torch.autograd.grad((x * context.estimate).sum(), x)
            return context.actions.best(slope), state

    experiment = tb.Experiment(Climbing(), arms=ARMS)
    experiment.tell(ARMS, [0.1, 5.0, 0.3, 0.2])
    close(experiment.ask(), ARMS[1])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("noise_std", [None, 1.0])
def test_extreme_rewards_raise_no_warning_of_numpys(scale, noise_std):
    stop = tb.BestAction(0.1 * scale, 0.05)
    experiment = tb.Experiment(tb.LinGapE(), arms=ARMS[:3], stop=stop, noise_std=noise_std)
    for arm in [0, 1, 2, 0]:
        experiment.tell(ARMS[arm], np.float64(scale) * float(ARMS[arm] @ THETA))
    assert experiment.ask().isfinite().all()
    assert experiment.count == 4


@pytest.mark.parametrize("noise_std", [None, 0.0])
@pytest.mark.parametrize("origin", [2e3, 1.7e9])
def test_terms_that_cancel_are_no_misfit(origin, noise_std):
    arms = [[1, origin + k] for k in range(-3, 4)]
    stop = tb.BestAction(0.1, 0.05)
    experiment = tb.Experiment(tb.LinGapE(), arms=arms, stop=stop, noise_std=noise_std)
    for x in arms * 6:
        experiment.tell(x, x[1] - origin)
    with pytest.warns(tb.MisfitWarning, match="not linear"):
        experiment.tell([[1, origin + 0.5]] * 6 + arms * 6, [2.0] * 6 + list(range(-3, 4)) * 6)


TIMES = [[1, 1.7e9], [1, 1.7e9 + 3600]]
DOSES = [[1, 0.1], [1, 0.7]]


@pytest.mark.parametrize(
    ("arms", "row", "counts"),
    [
        (TIMES, [1, 1.7e9 + 60], [0, 0]),
        (TIMES, [1, 1.7e9 + 1e-6], [1, 0]),
        (TIMES, np.float32(TIMES[1]), [0, 1]),
        (np.float32(TIMES), TIMES[1], [0, 1]),
        (DOSES, np.float32(DOSES[1]).tolist(), [0, 1]),
    ],
)
def test_a_row_counts_for_an_arm_only_if_they_differ_by_rounding(tmp_path, arms, row, counts):
    tb.Experiment(tb.Uniform(), arms=arms, stop=Spy()).save(tmp_path / "saved")
    spy = Spy()
    tb.Experiment.load(tmp_path / "saved", stop=spy).tell(row, 2.5)
    assert spy.seen.tally.counts.tolist() == [counts]


def test_a_reward_too_large_to_tally_is_refused():
    experiment = tb.Experiment(tb.TopTwo(), arms=ARMS, stop=tb.ProbablyBest(0.1, 0.05))
    with pytest.raises(ValueError, match=r"y must be at most 1e\+100 in size.*-1e\+160"):
        experiment.tell(ARMS[:2], [1.0, -1e160])
    assert experiment.count == 0


def test_a_few_zeros_and_ones_do_not_set_the_scale_of_the_noise():
    experiment = tb.Experiment(tb.TopTwo(), arms=torch.eye(2), stop=tb.ProbablyBest(1, 0.05))
    for arm in [0, 1] * 4 + [0]:
        experiment.tell(torch.eye(2)[arm], arm)
        assert not experiment.done
    with pytest.warns(tb.MisfitWarning, match="0 or 1"):
        experiment.tell([0, 1], 1)
    assert (experiment.done, experiment.answer) == (True, 1)


def test_a_row_that_is_not_its_arm_is_found_late_in_a_long_block():
    experiment = tb.Experiment(tb.TopTwo(), arms=np.eye(2))
    x = np.tile([1.0, 0.0], (9000, 1))
    x[8500] = 0.25, 0
    with pytest.raises(ValueError, match=r"got \[0.25, 0.0\] for arm 0"):
        experiment.tell(x, np.arange(9000.0), arm=[0] * 9000)
    assert experiment.count == 0

import math
from pathlib import Path

import pytest
import torch
from helpers import BALL_POLICIES, Alternating, close, name, play

import torchband as tb

FIXTURES = Path(__file__).parent / "fixtures"
ARMS = torch.tensor([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [0.6, 0.6, 0]])
THETA = torch.tensor([1.0, -0.5, 0.2], dtype=torch.float64)


@pytest.mark.parametrize(
    ("policy", "arms"),
    [
        *((policy, None) for policy in [*BALL_POLICIES, Alternating()]),
        *((policy, ARMS) for policy in [tb.LinGapE(), tb.FixedDesign([1, 2, 3, 0]), tb.Thompson()]),
    ],
    ids=name,
)
def test_a_resumed_experiment_equals_an_unbroken_one(tmp_path, policy, arms):
    stop = tb.BestAction(0.1, 0.05)
    unbroken = tb.Experiment(policy, dim=3, arms=arms, regularizer=[1, 2, 3], stop=stop, seed=4)
    play(unbroken, 7, THETA)
    unbroken.ask()
    unbroken.save(tmp_path / "saved")
    own = policy if isinstance(policy, Alternating) else None
    resumed = tb.Experiment.load(tmp_path / "saved", policy=own)
    assert resumed.arm == unbroken.arm
    assert torch.equal(play(resumed, 8, THETA), play(unbroken, 8, THETA))
    assert torch.equal(resumed.estimate, unbroken.estimate)


def test_files_of_format_1_still_open():
    """Written after `play(experiment, 61, THETA)` and one more ask, so in the middle of a block."""
    stop = tb.EstimateWithin(0.1, 0.05)
    fresh = tb.Experiment(tb.Orthogonal(), dim=3, regularizer=2.0, stop=stop, seed=1)
    play(fresh, 61, THETA)
    fresh.ask()
    stored = tb.Experiment.load(FIXTURES / "experiment_v1.pt")
    ridge = tb.Ridge(3)
    ridge.load_state_dict(torch.load(FIXTURES / "ridge_v1.pt", weights_only=True))
    close(ridge.gram, fresh.ridge.gram)
    close(ridge.estimate, fresh.estimate)
    assert stored.accuracy == pytest.approx(fresh.accuracy)
    close(stored.pending, fresh.pending)
    close(play(stored, 5, THETA), play(fresh, 5, THETA))


def test_damage_is_noticed_or_harmless(tmp_path):
    whole, path = (FIXTURES / "experiment_v1.pt").read_bytes(), tmp_path / "saved"
    expected, refused = tb.Experiment.load(FIXTURES / "experiment_v1.pt").estimate, 0
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(0, len(whole), 41)]
    for content in (b"", b"x,y\n", whole[: len(whole) // 2], *flipped):
        path.write_bytes(content)
        try:
            estimate = tb.Experiment.load(path).estimate
        except ValueError as error:
            refused += str(path) in str(error)
        else:
            assert torch.equal(estimate, expected)
    assert refused > len(flipped) / 3


def test_newer_files_and_wrong_policies_are_refused(tmp_path):
    path = tmp_path / "saved"
    torch.save({**torch.load(FIXTURES / "experiment_v1.pt"), "format_version": 99}, path)
    with pytest.raises(ValueError, match=r"format version 99.*upgrade"):
        tb.Experiment.load(path)
    with pytest.raises(ValueError, match="match the saved Orthogonal"):
        tb.Experiment.load(FIXTURES / "experiment_v1.pt", policy=tb.Uniform())
    tb.Experiment(Alternating(), dim=2).save(path)
    with pytest.raises(ValueError, match=r"passed again.*Alternating"):
        tb.Experiment.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(_, file):
        file.write(b"half")
        raise OSError("no space left")

    experiment = tb.Experiment(tb.Uniform(), dim=3)
    experiment.save(tmp_path / "saved")
    play(experiment, 1, THETA)
    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        experiment.save(tmp_path / "saved")
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]
    assert tb.Experiment.load(tmp_path / "saved").count == 0


def test_rewards_may_be_late_reordered_or_for_other_actions():
    experiment = tb.Experiment(tb.Orthogonal(), dim=3)
    first, second, third = experiment.ask(3)
    experiment.tell(third, 3.0)
    experiment.tell(0.9 * first, 1.0)
    close(experiment.pending, second.unsqueeze(0))
    experiment.tell([[0, 1, 0], [5, 5, 5]], [2.0, 4.0])
    rows = [[0, 0, 1], [0.9, 0, 0], [0, 1, 0], [5, 5, 5]]
    close(experiment.estimate, tb.ridge_estimate(rows, [3, 1, 2, 4]))
    assert (experiment.count, len(experiment.pending)) == (4, 0)


def test_pending_asks_are_not_repeated():
    experiment = tb.Experiment(tb.OFUL(), arms=torch.eye(3), noise_std=1)
    experiment.ask(3)
    assert sorted(experiment.arm) == [0, 1, 2]
    experiment.cancel([0, 1, 0])
    close(experiment.ask(), [0, 1, 0])
    experiment.cancel()
    assert len(experiment.pending) == 0


@pytest.mark.parametrize(("x", "y"), [([1, 0, 0], math.nan), ([1, 0], 1), (ARMS, [1, 2])])
def test_a_refused_tell_loses_nothing(x, y):
    refused, untouched = (tb.Experiment(tb.Thompson(), dim=3) for _ in range(2))
    assert torch.equal(refused.ask(), untouched.ask())
    with pytest.raises(ValueError, match="must"):
        refused.tell(x, y)
    assert torch.equal(play(refused, 3, THETA), play(untouched, 3, THETA))


def test_accuracy_falls_from_infinity_and_done_stays_done():
    experiment = tb.Experiment(tb.Orthogonal(), dim=3, stop=tb.EstimateWithin(0.5, 0.05))
    assert (experiment.accuracy, experiment.done) == (math.inf, False)
    while not experiment.done:
        play(experiment, 3, THETA)
    answer = experiment.answer
    assert (answer - THETA).square().sum() <= experiment.accuracy <= 0.5
    with pytest.warns(tb.MisfitWarning, match="contradict"):
        experiment.tell([1, 0, 0], 1e3)
    assert experiment.done
    assert torch.equal(experiment.answer, answer)


def test_arms_for_one_ask():
    experiment = tb.Experiment(tb.GreedyOFU(), dim=3)
    experiment.tell(torch.eye(3), THETA)
    close(experiment.ask(arms=ARMS[1:]), ARMS[3])
    assert experiment.arm == 2
    estimates, widths = experiment.arm_estimates(ARMS)
    close(estimates, ARMS.double() @ THETA / 2)
    close(widths, ARMS.double().norm(dim=-1) / 2**0.5)
    with pytest.raises(ValueError, match="answer needs a stop rule"):
        _ = experiment.answer


def test_a_rule_refuses_actions_outside_the_span_of_the_arms():
    experiment = tb.Experiment(tb.LinGapE(), arms=ARMS[:2], stop=tb.BestAction(0, 0.1))
    experiment.tell([1, 2, 0], 1.0)
    with pytest.raises(ValueError, match="x must lie in the span"):
        experiment.tell([0, 0, 1], 1.0)
    assert experiment.count == 1

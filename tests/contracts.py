"""What every world, stop rule and policy must do. test_contracts.py has a subclass for each."""

import math

import pytest
import torch
from helpers import close, needs_compile, play
from test_devices import job_for, play_strictly

import torchband as tb

ARMS = torch.tensor([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.5, 0.5, 0]], dtype=torch.float64)
THETA = torch.tensor([2.0, -1.0, 0.5], dtype=torch.float64)
SETS = torch.stack([ARMS, ARMS.flip(1), -ARMS])
WORLDS = {
    "ball": tb.LinearBandit(theta=THETA),
    "arms": tb.LinearBandit(arms=ARMS, theta=THETA),
    "sets": tb.ContextualBandit(SETS, SETS @ THETA),
}
EVERYWHERE = tuple(WORLDS)
CONTEXT_WORLDS = [tb.RandomContextBandit(3, 5), tb.ClassificationBandit(ARMS, [0, 1, 1, 0])]


def resumes(experiment, path, **again):
    play(experiment, 9, THETA)
    experiment.ask(2)
    experiment.save(path)
    resumed = tb.Experiment.load(path, **again)
    assert torch.equal(play(resumed, 6, THETA), play(experiment, 6, THETA))
    return resumed


def is_own(item):
    return not type(item).__module__.startswith("torchband")


class WorldContract:
    """Set `world`, and `epsilon` for a stop rule, or None where no rule applies."""

    def run(self, policy=None, **options):
        options = {"rounds": 40, "trials": 5, "dtype": torch.float64} | options
        return tb.simulate(self.world, policy or tb.Thompson(), **options)

    def test_a_seed_fixes_each_trial(self):
        close(self.run(trials=1100).estimate[:5], self.run().estimate, 1e-9)
        assert not torch.equal(self.run(seed=1).estimate, self.run().estimate)

    @pytest.mark.parametrize("known_noise", [True, False])
    @pytest.mark.filterwarnings("ignore:the rewards are all 0 or 1")
    def test_a_round_stays_on_the_device(self, known_noise):
        stop = self.epsilon and tb.ProbablyWithin(0.1, 0.1)
        job = job_for(tb.OFUL(), bandit=self.world, stop=stop, known_noise=known_noise)
        assert play_strictly(job).is_meta

    @pytest.mark.filterwarnings("ignore::DeprecationWarning:torch", "ignore:Guards may run")
    @needs_compile
    def test_it_compiles_to_one_graph(self, graphs):
        compiled = self.run(compile=True)
        assert len(graphs) == 1
        close(compiled.estimate, self.run().estimate, 1e-9)


class LinearWorldContract(WorldContract):
    """For a world that has a θ."""

    def test_trials_that_stop_do_not_disturb_the_others(self):
        options = {"rounds": 400, "stop": tb.ProbablyWithin(self.epsilon, 0.2)}
        many = self.run(tb.Uniform(), trials=40, **options)
        one = self.run(tb.Uniform(), trials=1, **options)
        assert len(many.stop_time.unique()) > 1
        assert many.stop_time[0] == one.stop_time[0]
        close(many.answer[0], one.answer[0], 1e-9)


class ListedWorldContract(LinearWorldContract):
    """Set `means` (n, K) too: those of trial 0 in each decision set."""

    def test_theta_is_the_least_squares_fit_of_the_means(self):
        rows = self.world.arms.double().flatten(0, -2)
        close(self.run().theta[0], torch.linalg.pinv(rows) @ self.means.flatten())

    def test_uniform_play_finds_theta_and_has_the_true_regret(self, device):
        run = self.run(tb.Uniform(), rounds=300, trials=200, regularizer=1e-6, device=device)
        error = run.estimate - run.theta
        assert (error.mean(0).abs() <= 4 * error.std(0) / 200**0.5 + 1e-7).all()
        close(run.mse[-1], error.square().sum(-1).mean())
        gaps = self.means.amax(-1, keepdim=True) - self.means
        assert abs(run.regret[-1].item() / 300 - gaps.mean()) <= 4 * gaps.std() / 60_000**0.5


class RuleContract:
    """Set `rule`, and `suits`: the names in WORLDS that it can judge."""

    def experiments(self):
        return [
            tb.Experiment(tb.Uniform(), dim=3, arms=WORLDS[name].arms, noise_std=1, stop=self.rule)
            for name in self.suits
            if name != "sets"
        ]

    def test_it_stops_on_a_right_answer(self, device):
        for name in self.suits:
            options = {"rounds": 3000, "trials": 60, "stop": self.rule, "device": device}
            run = tb.simulate(WORLDS[name], tb.Uniform(), engine="torch", **options)
            answer = run.answer.cpu()
            if not answer.is_floating_point():
                loss = (ARMS @ THETA).max() - (ARMS @ THETA)[answer]
            elif "Within" in type(self.rule).__name__:
                loss = (answer - THETA).square().sum(-1)
            else:
                loss = THETA.norm() - answer.double() @ THETA
            assert run.stopped.all()
            assert torch.equal(run.wrong.cpu(), loss > self.rule.epsilon)
            assert run.wrong.sum() <= 9  # 60 trials at δ = 0.05 exceed this once in 1,000 seeds

    def test_it_refuses_what_it_does_not_suit(self):
        for name in set(WORLDS) - set(self.suits):
            with pytest.raises(ValueError, match=r"fixed arms|finite set of arms"):
                tb.simulate(WORLDS[name], tb.Uniform(), rounds=9, trials=2, stop=self.rule)

    def test_no_rows_certify_nothing(self):
        for experiment in self.experiments():
            low, high = getattr(self.rule, "bounds", None) or (0, math.inf)
            assert experiment.accuracy == pytest.approx(high - low)
            assert not experiment.done

    def test_done_comes_with_the_accuracy_and_stays(self):
        """`done` is read before `accuracy`, so a screen that is too strict shows."""
        for experiment in self.experiments():
            while not experiment.done:
                assert experiment.accuracy > self.rule.epsilon
                x = experiment.ask(4)
                experiment.tell(x, x @ THETA + (torch.arange(4) + experiment.count).square().sin())
            assert experiment.accuracy <= self.rule.epsilon
            play(experiment, 2, THETA)
            assert experiment.done

    def test_it_resumes(self, tmp_path):
        for experiment in self.experiments():
            again = {"stop": self.rule} if is_own(self.rule) else {}
            assert resumes(experiment, tmp_path / "saved", **again).accuracy == experiment.accuracy

    def test_its_screen_stays_on_the_device(self):
        for name in self.suits:
            for known_noise in (True, False):
                options = {"stop": self.rule, "known_noise": known_noise}
                assert play_strictly(job_for(tb.Uniform(), bandit=WORLDS[name], **options)).is_meta


class PolicyContract:
    """Set `policy`, and `suits`: the names in WORLDS that it can play in."""

    def test_it_plays_each_trial_on_its_own(self, device):
        for name in self.suits:
            options = {"rounds": 8, "dtype": torch.float64, "engine": "torch", "device": device}
            many = tb.simulate(WORLDS[name], self.policy, trials=9, **options)
            few = tb.simulate(WORLDS[name], self.policy, trials=2, **options)
            close(many.estimate[:2], few.estimate, 1e-7)
            assert many.mse[-1] < THETA.square().sum()

    def test_it_refuses_what_it_does_not_suit(self):
        for name in set(WORLDS) - set(self.suits):
            with pytest.raises(ValueError, match=f"{type(self.policy).__name__} needs"):
                tb.simulate(WORLDS[name], self.policy, rounds=2, trials=2)

    def test_it_stays_on_the_device(self):
        worlds = [WORLDS[name] for name in self.suits]
        for world in worlds + (CONTEXT_WORLDS if "sets" in self.suits else []):
            assert play_strictly(job_for(self.policy, bandit=world)).is_meta

    def test_it_resumes(self, tmp_path):
        for name in set(self.suits) - {"sets"}:
            experiment = tb.Experiment(self.policy, dim=3, arms=WORLDS[name].arms, seed=3)
            again = {"policy": self.policy} if is_own(self.policy) else {}
            resumes(experiment, tmp_path / "saved", **again)

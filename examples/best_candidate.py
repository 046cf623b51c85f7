"""Find the best of a list of recipes, one noisy bake at a time."""

import torch

import torchband as tb

# A constant, sugar in grams, butter in grams and oven minutes.
RECIPES = {
    "plain": [1, 100, 100, 20],
    "sweet": [1, 160, 100, 20],
    "rich": [1, 100, 160, 20],
    "crisp": [1, 100, 100, 28],
    "sweet and rich": [1, 150, 150, 22],
    "everything": [1, 160, 160, 28],
}
TRUE_EFFECTS = torch.tensor([5.0, 0.01, 0.015, -0.1], dtype=torch.float64)
generator = torch.Generator().manual_seed(0)

experiment = tb.Experiment(
    tb.LinGapE(), arms=list(RECIPES.values()), noise_std=0.3, stop=tb.BestAction(0.0, delta=0.05)
)
names, bakes = list(RECIPES), dict.fromkeys(RECIPES, 0)
while not experiment.done:
    recipe = experiment.ask()
    bakes[names[experiment.arm]] += 1
    experiment.tell(recipe, recipe @ TRUE_EFFECTS + 0.3 * torch.randn((), generator=generator))

print(f"Best after {experiment.count} bakes: {names[experiment.answer]}")
for name, score, width in zip(names, *experiment.arm_estimates(), strict=True):
    print(f"  {name:<15} {bakes[name]:>3} bakes, score {score:.2f} +- {0.3 * width:.2f}")

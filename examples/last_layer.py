"""Give a small network error bars, by putting Ridge on its last hidden layer."""

import torch
from torch import nn

import torchband as tb

torch.manual_seed(0)
x = 4 * torch.rand(200, 1) - 2
y = torch.sin(2 * x[:, 0]) + 0.1 * torch.randn(200)

body, head = (
    nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 16), nn.Tanh()),
    nn.Linear(16, 1),
)
optimizer = torch.optim.Adam([*body.parameters(), *head.parameters()], lr=0.02)
for _ in range(300):
    optimizer.zero_grad()
    nn.functional.mse_loss(head(body(x))[:, 0], y).backward()
    optimizer.step()

with torch.no_grad():
    ridge = tb.Ridge(16, regularizer=0.01).update(body(x), y)
    noise_std = (y - ridge(body(x))).std()
    queries = torch.tensor([[0.0], [1.5], [3.0], [6.0]])
    means, spreads = ridge(body(queries)), noise_std * ridge.width(body(queries))

print("The data cover -2 to 2. The error bars treat the learnt features as given.")
for query, mean, spread in zip(queries[:, 0], means, spreads, strict=True):
    print(
        f"x = {query:3.1f}: {mean:6.2f} +- {2 * spread:.2f}   (truth {torch.sin(2 * query):5.2f})"
    )

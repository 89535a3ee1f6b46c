"""Trains a network from a simulation's parameters to its latents, with the loss on the decoded fields."""

import numpy as np
import torch

import htrise
from htrise.torch import Dataset, Decoder, Encoder

x, y = np.ix_(np.linspace(0, 1, 48), np.linspace(0, 1, 40))


def simulate(parameters: np.ndarray) -> np.ndarray:
    """A plume for each row of (place, width), both between -1 and 1."""
    fields = [
        np.exp(-((x - 0.5 - 0.2 * place) ** 2 + (y - x) ** 2) / (0.08 + 0.03 * width)) for place, width in parameters
    ]
    return np.array(fields, np.float32)


torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"
known, unseen = np.split(np.random.default_rng(0).uniform(-1, 1, (300, 2)).astype(np.float32), [256])
stream = htrise.compress(simulate(known), rtol=0.01, quantize=False, batch_size=64)

basis = stream.basis(max_rank=8)
latents = Encoder(basis)(torch.from_numpy(stream[:64]))
centre, spread = latents.mean(0).to(device), latents.std(0).mean().item()
decoder = Decoder(basis).to(device)
network = torch.nn.Sequential(
    torch.nn.Linear(2, 64),
    torch.nn.GELU(),
    torch.nn.Linear(64, centre.numel()),
    torch.nn.Unflatten(1, basis.latent_shape),
).to(device)


def predict(parameters: torch.Tensor) -> torch.Tensor:
    return decoder(centre + spread * network(parameters.to(device)))


minibatches, epochs = Dataset(known, stream).minibatches(32), 60
optimiser = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.05, epochs * len(minibatches))
for _ in range(epochs):
    for parameters, fields in minibatches:
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(predict(parameters), fields.to(device)).backward()
        optimiser.step()
        schedule.step()

truth = simulate(unseen)
error = np.linalg.norm(predict(torch.from_numpy(unseen)).numpy(force=True) - truth) / np.linalg.norm(truth)
print(f"relative error on unseen runs: {error:.3f}, where the basis alone leaves {basis.error(truth).mean():.3f}")
assert error < 0.05

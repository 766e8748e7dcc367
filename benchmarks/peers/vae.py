"""Fit a Poisson variational autoencoder without labels, and save each row's latent mean."""

import sys

import numpy as np
import torch
from torch import nn

RANK, HIDDEN, BATCH, STEPS = 20, 128, 128, 3000

if __name__ == "__main__":
    torch.manual_seed(0)
    values = torch.tensor(np.log1p(np.load(sys.argv[1])["counts"]), dtype=torch.float32)
    n_rows, n_codes = values.shape
    offset = torch.log(values.mean(dim=0) + 0.5 / n_rows)
    encoder = nn.Sequential(nn.Linear(n_codes, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, 2 * RANK))
    decoder = nn.Sequential(nn.Linear(RANK, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, n_codes))
    optimiser = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], lr=2e-3)
    for step in range(STEPS):
        batch = values[torch.randint(n_rows, (BATCH,))]
        mean, log_sd = encoder(batch).chunk(2, dim=1)
        log_rates = offset + decoder(mean + log_sd.exp() * torch.randn_like(mean))
        poisson_loss = (log_rates.clamp(max=10).exp() - batch * log_rates).sum()
        divergence = (0.5 * (mean**2 + (2 * log_sd).exp() - 1) - log_sd).sum()
        # The KL term is phased in. Otherwise sparse counts would leave the latent space unused.
        loss = (poisson_loss + min(2 * step / STEPS, 1) * divergence) / BATCH
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    np.savez(sys.argv[2], means=encoder(values)[:, :RANK].detach().numpy())

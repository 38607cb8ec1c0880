"""The one routine that fits Lee-Carter, ACF and CAE as networks of embeddings. It loads torch."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.runtime import progress
from stackmort.runtime.parallel import checkpoint
from stackmort.runtime.torch_runtime import isolated_torch

STEPS, LEARNING_RATE = 600, 0.03
#: Where a shared term and a population's own could both describe a change, this gives it to the shared one.
_RIDGE = 0.01
#: Which loading and which index each population uses in a term.
Term = tuple[NDArray[np.intp], NDArray[np.intp]]


def by_backprop(tables: Array, terms: Sequence[Term], seed: int, *, ridge: bool) -> list[tuple[Array, Array]]:
    """Each term's loadings and indexes, which jointly minimise the squared error of the log rates by RMSProp.

    `tables` is by (population, age, year). With `ridge`, the last term is penalised a little.
    """
    _, ages, years = tables.shape
    with isolated_torch(seed), progress.task("Back-propagation", STEPS // 50) as advance:
        known = torch.tensor(np.isfinite(tables[:, :1]), dtype=torch.float32)
        centred = np.nan_to_num(tables - np.nanmean(tables, axis=2, keepdims=True))
        target, owners = torch.tensor(centred, dtype=torch.float32), torch.tensor(np.array(terms))
        # The first term starts with equal loadings, so that it is the one that finds the overall fall.
        loadings = [
            0.1 * torch.randn(int(rows.max()) + 1, ages, dtype=torch.float32) + (term == 0)
            for term, (rows, _) in enumerate(terms)
        ]
        indexes = [torch.zeros(int(rows.max()) + 1, years, dtype=torch.float32) for _, rows in terms]
        optimiser = torch.optim.RMSprop([table.requires_grad_() for table in loadings + indexes], alpha=0.9)
        for step in range(STEPS):
            checkpoint()
            optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - step / STEPS) ** 2
            optimiser.zero_grad()
            loading = torch.stack(
                [table[rows] for table, rows in zip(loadings, owners[:, 0], strict=True)], 2
            )
            index = torch.stack([table[rows] for table, rows in zip(indexes, owners[:, 1], strict=True)], 1)
            # Centring an index over a population's years gives each level its best value.
            index = known * (index - (known * index).sum(2, keepdim=True) / known.sum(2, keepdim=True))
            loss = torch.nn.functional.mse_loss(loading @ index, target, reduction="sum")
            if ridge:
                loss = loss + _RIDGE * (loading[..., -1].square().sum(1) * index[:, -1].square().sum(1)).sum()
            loss.backward()
            optimiser.step()
            if step % 50 == 49:
                advance()
        trained = [table.detach().numpy().astype(float) for table in loadings + indexes]
    return list(zip(trained[: len(terms)], trained[len(terms) :], strict=True))

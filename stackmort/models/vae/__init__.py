"""The variational autoencoder of Miyata and Matsuyama, in PyTorch."""

from stackmort.models.vae.model import VAELC
from stackmort.models.vae.selection import VAESelection

__all__ = ["VAELC", "VAESelection"]

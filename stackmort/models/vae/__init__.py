"""The variational autoencoder of Miyata and Matsuyama, in PyTorch."""

from stackmort.models.vae.model import VAELC
from stackmort.models.vae.selection import Selection

__all__ = ["VAELC", "Selection"]

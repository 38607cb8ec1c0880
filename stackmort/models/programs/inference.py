"""The posterior of a Pyro program: a Gaussian fitted by SVI, and NUTS in that Gaussian's coordinates.

Death counts fix some directions of a posterior a hundred times as tightly as others, and a gradient method
then never finds the wide ones. So SVI runs in rounds. Before each but the first, the curvature under the
present Gaussian gives new coordinates, in which the posterior is nearly a standard Gaussian.
"""

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger, init_to_median
from torch import Tensor
from torch.distributions import Normal, biject_to

from stackmort.arrays import Array
from stackmort.core.convergence import MIN_ESS, diagnose
from stackmort.core.diagnostics import Diagnostics
from stackmort.errors import FitError
from stackmort.models.programs.session import Session, latent_sites

_STEPS = 400  # in one round
_ROUNDS = 12
_LARGEST_DENSE = 1000  # latent values; beyond that they are independent in the Gaussian
_CHAINS = 4


class Posterior:
    """A program's latent values without their constraints, as ``centre + root @ z``."""

    def __init__(self, session: Session) -> None:
        self._session = session
        start = InitMessenger(init_to_median(num_samples=101))(session.run)
        sites = latent_sites(poutine.trace(start).get_trace(0))
        self._transforms = {name: biject_to(site["fn"].support) for name, site in sites.items()}
        pieces = [self._transforms[name].inv(site["value"]).detach() for name, site in sites.items()]
        self._shapes = [piece.shape for piece in pieces]
        self._centre = torch.cat([piece.ravel() for piece in pieces])
        # A vector stands for a diagonal matrix.
        self._root = torch.full_like(self._centre, 0.01)

    def sample(self, method: str, draws: int) -> tuple[dict[str, Array], Diagnostics]:
        """The latent sites by (chain, draw, ...), and the verdict on them."""
        diagnostics = self._optimise()
        if method == "svi":
            return self._arrays(torch.randn(1, draws, len(self._centre))), diagnostics
        points, divergent = zip(*(self._chain(draws // _CHAINS) for _ in range(_CHAINS)), strict=True)
        values = self._arrays(torch.stack(points))
        statistics = {"divergent__": np.array(divergent)}
        return values | statistics, diagnose(values, statistics, min(MIN_ESS, max(20, draws // 10)))

    def _values(self, z: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The sites' values at points (..., coordinate), and the log Jacobian of their constraints."""
        point = self._centre + (z @ self._root.T if self._root.ndim == 2 else z * self._root)
        pieces = point.split([shape.numel() for shape in self._shapes], dim=-1)
        values, jacobian = {}, torch.zeros(())
        for (name, transform), shape, flat in zip(
            self._transforms.items(), self._shapes, pieces, strict=True
        ):
            values[name] = transform(piece := flat.reshape((*z.shape[:-1], *shape)))
            jacobian = jacobian + transform.log_abs_det_jacobian(piece, values[name]).sum()
        return values, jacobian

    def _arrays(self, z: Tensor) -> dict[str, Array]:
        return {name: values.detach().numpy() for name, values in self._values(z)[0].items()}

    def _energy(self, z: Tensor) -> Tensor:
        """Minus the log density at one point."""
        values, jacobian = self._values(z)
        return (
            -jacobian
            - poutine.trace(poutine.condition(self._session.run, values)).get_trace(0).log_prob_sum()
        )

    def _optimise(self) -> Diagnostics:
        """Do rounds of SVI until two in a row end alike."""
        elbo, _ = self._round(step_size=10.0)
        for rounds in range(2, _ROUNDS + 1):  # noqa: B007
            if len(self._centre) <= _LARGEST_DENSE:
                self._rotate()
            before, (elbo, error) = elbo, self._round(step_size=0.2)
            if has_settled := abs(elbo - before) < 0.5 + 3 * error:
                break
        figures = {"elbo": elbo, "last_gain": elbo - before, "steps": float(rounds * _STEPS)}
        problem = (
            f"The ELBO still moved by {elbo - before:.3g} in the last {_STEPS} steps. Try method='nuts'."
        )
        return Diagnostics(figures, () if has_settled else (problem,))

    def _rotate(self) -> None:
        """Make the mean curvature under the Gaussian one. It is the regression of the gradient on z."""
        z = torch.randn(100 + 2 * len(self._centre), len(self._centre))
        # Opposite points cancel the mean gradient, and the skewness.
        rises = [
            torch.autograd.grad(self._energy(one) + self._energy(-one), one)[0] for one in z.requires_grad_()
        ]
        curvature = torch.linalg.lstsq(2 * z.detach(), torch.stack(rises), driver="gels").solution
        values, vectors = torch.linalg.eigh((curvature + curvature.T) / 2)
        root = self._root if self._root.ndim == 2 else self._root.diag()
        self._root = root @ vectors / values.abs().clamp(min=0.05).sqrt()

    def _round(self, step_size: float) -> tuple[float, float]:
        """Shift and stretch each coordinate to raise the ELBO. Return it, with its standard error."""
        shift, log_stretch = (torch.zeros_like(self._centre, requires_grad=True) for _ in range(2))
        rates = [([shift], step_size), ([log_stretch], 0.05), (list(self._session.weights.values()), 0.02)]
        adam = torch.optim.Adam([{"params": part, "lr": rate} for part, rate in rates], betas=(0.9, 0.95))
        shrinking = torch.optim.lr_scheduler.CosineAnnealingLR(adam, _STEPS)
        losses = []
        for _ in range(_STEPS):
            z = Normal(shift, log_stretch.exp()).rsample()
            # With the Gaussian held fixed in its own density, the gradient has no noise where it fits.
            loss = self._energy(z) + Normal(shift.detach(), log_stretch.detach().exp()).log_prob(z).sum()
            adam.zero_grad()
            loss.backward()
            if not (loss.isfinite() and shift.grad.isfinite().all()):  # type: ignore[union-attr]
                raise FitError(
                    f"The log density of {self._session.name} is not finite. Look for a scale or a rate that "
                    "can be negative, a log of zero deaths, or a prior so wide that exp overflows."
                )
            adam.step()
            shrinking.step()
            losses.append(loss.item())
        root = self._root
        volume = torch.linalg.slogdet(root)[1] if root.ndim == 2 else root.log().sum()
        self._centre = self._centre + (root @ shift if root.ndim == 2 else root * shift).detach()
        self._root = root * log_stretch.detach().exp()
        last = np.array(losses[-_STEPS // 8 :])
        return float(volume - last.mean()), float(last.std() / np.sqrt(last.size))

    def _chain(self, draws: int) -> tuple[Tensor, Array]:
        """One chain of z, and whether each transition diverged."""
        kernel = pyro.infer.NUTS(potential_fn=lambda point: self._energy(point["z"]), max_tree_depth=7)
        start = {"z": torch.randn_like(self._centre)}
        sampler = pyro.infer.MCMC(kernel, draws, min(draws, 150), initial_params=start, disable_progbar=True)
        sampler.run()
        divergent = np.isin(np.arange(draws), sampler.diagnostics()["divergences"]["chain 0"])
        return sampler.get_samples()["z"], divergent.astype(float)

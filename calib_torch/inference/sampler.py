"""What a sampler is."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ..randomness import Random
from .effort import Effort
from .modes import Mode
from .target import Target

__all__ = ["Sampler"]


class Sampler(MCMCKernel):
    """A Pyro kernel that holds all its chains in one tensor, and knows only a `Target`.

    One Pyro step gives `block` draws of every chain: the site "states", (chains, block, width).
    `setup` does the whole warm-up the first time that it is called, and nothing adapts afterwards.

    `blocks` split the coordinates into sets that belong together. A sampler that looks for `modes`
    scatters its starts over those that are `searched`.
    """

    block = 1
    # The effective draws that one draw is expected to give, which sets the length of a first run.
    efficiency = 0.5

    def __init__(
        self,
        target: Target,
        effort: Effort,
        random: Random,
        blocks: Sequence[Sequence[int]] = (),
        searched: Sequence[Sequence[int]] = (),
    ) -> None:
        self.target, self.effort, self.random = target, effort, random
        self.blocks, self.searched = blocks, searched
        self.modes: list[Mode] = []
        self.states: Tensor
        self.notes: dict[str, Any] = {}
        self.problems: list[str] = []

    def setup(self, warmup_steps: int = 0, *args: Any, **kwargs: Any) -> None:
        if not hasattr(self, "states"):
            self.states = self.warm_up()

    @property
    def initial_params(self) -> dict[str, Tensor]:
        return {"states": self.states[:, None].expand(-1, self.block, -1)}

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self.states = params["states"][:, -1]

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        self.initial_params = {"states": (draws := self.advance(params["states"][:, -1]))}
        return {"states": draws}

    @abstractmethod
    def warm_up(self) -> Tensor:
        """Adapt, and return the chains' first states (chains, width)."""

    @abstractmethod
    def advance(self, states: Tensor) -> Tensor:
        """The next `block` draws after `states`."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The evaluations that one Pyro step takes."""

    def readapt(self, draws: Tensor) -> bool:
        """Go back to warm-up with `draws` that mixed badly, if that may help.

        Says whether it did.
        """
        return False

"""The shares of the members and of an archive's states in one covariance."""

import math
from dataclasses import dataclass

from xr_wenkf.numerics.arrays import Array


@dataclass(frozen=True)
class Mixture:
    """The weights with which the members and an archive's states share the covariance."""

    members: int
    states: int
    weight: float
    scale: float = 1.0  # the spread of the members over that of the archive, on a few planes

    @property
    def member_factor(self) -> float:
        """The factor on the members' anomalies in the joint ensemble."""
        degrees = self.members + self.states - 1
        return math.sqrt((1 - self.weight) * degrees / max(self.members - 1, 1))

    @property
    def archive_factor(self) -> float:
        """The factor on the archive's anomalies in the joint ensemble."""
        return math.sqrt(self.weight * (self.members + self.states - 1) / (self.states - 1))

    def larger_part(self, anomalies: Array) -> Array:
        """Select the members' or the archive's anomalies, whichever have more weight.

        Cross-validation needs exchangeable members. The result is scaled up to the whole variance.
        """
        shifts = anomalies.reshape(-1, self.members + self.states, *anomalies.shape[1:])
        part = shifts[:, self.members :] if self.weight >= 0.5 else shifts[:, : self.members]
        share = max(self.weight, 1 - self.weight)
        return part.reshape(-1, *anomalies.shape[1:]) / math.sqrt(share)

    @property
    def effective_members(self) -> float:
        """How many equally weighted members would have the same sampling error."""
        of_members = (1 - self.weight) ** 2 / max(self.members - 1, 1)
        return 1 + 1 / (of_members + self.weight**2 / (self.states - 1))

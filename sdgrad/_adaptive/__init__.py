"""The adaptive stage policy behind `recover` and `minimize`; docs/policy.md explains it.

calibration   once: the problem's units, and coordinates in which it is well conditioned
probes        before a stage: L and 𝓛 where the stage starts
refining      the geometry of the last phase
rules         the stage's step, batch and length; and what its outcome calls for next
stage         the SGE steps themselves
estimate      after a stage: pooling it with those before, and choosing the next support
belief        the verdict on the stage, and what is kept of it
policy        the loop over all of these
"""

from sdgrad._adaptive.api import minimize, recover
from sdgrad._adaptive.policy import Policy, Stages
from sdgrad._adaptive.rules import Phase

__all__ = ["Phase", "Policy", "Stages", "minimize", "recover"]

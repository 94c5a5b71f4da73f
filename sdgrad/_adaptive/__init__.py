"""`recover`, `minimize` and `assess`: search, refine, certify. docs/policy.md explains them.

search        the loop over a `stage` of SGE, with its `probes`, `rules` and `shaping`
refinement    rounds on held batches, each fitted by `newton` and folded into the `summary`
working_set   the subspace of a round; `selection` picks the answer's atoms, `renewal` the rest
certificate   the test on fresh rows, and the error bars
averaging     the stages that serve in place of both on large streams; `checking` tests their answer
policy        the run as the drivers see it
"""

from sdgrad._adaptive.api import minimize, recover
from sdgrad._adaptive.assess import Assessment, assess
from sdgrad._adaptive.record import Phase, Stages

__all__ = ["Assessment", "Phase", "Stages", "assess", "minimize", "recover"]

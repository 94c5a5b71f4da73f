"""Where results that were pickled by earlier releases look for their classes."""

import sys

from sdgrad._solvers.assess import Assessment as Assessment
from sdgrad._solvers.history import Phase as Phase
from sdgrad._solvers.history import Stages as Stages

for _name in "assess", "policy", "record", "rules":
    sys.modules[f"{__name__}.{_name}"] = sys.modules[__name__]

"""Many solutions at once: the workers that share out tasks, and sweeps and ensembles."""

from agepop.batch.ensembles.driver import ensemble
from agepop.batch.ensembles.result import Ensemble
from agepop.batch.sweeps.driver import sweep
from agepop.batch.sweeps.result import Sweep

"""The methods of inference. Each is a `Method`, written on the verbs of `Target`."""

from pyprob_like.inference.methods.adaptive import Adaptive, ParticleMarginal
from pyprob_like.inference.methods.alone import ProposalAlone
from pyprob_like.inference.methods.automatic import Automatic
from pyprob_like.inference.methods.hmc import HamiltonianMonteCarlo
from pyprob_like.inference.methods.importance import ImportanceSampling, LikelihoodWeighting
from pyprob_like.inference.methods.mh import MetropolisHastings
from pyprob_like.inference.methods.smc import SequentialMonteCarlo
from pyprob_like.inference.methods.variational import VariationalInference
from pyprob_like.inference.query import Method

#: The methods that `infer` knows by name.
METHODS: dict[str, Method] = {
    method.name: method
    for method in (
        Automatic(),
        LikelihoodWeighting(),
        ImportanceSampling(),
        SequentialMonteCarlo(),
        MetropolisHastings(),
        HamiltonianMonteCarlo(),
        VariationalInference(),
        Adaptive(),
        ParticleMarginal(),
        ProposalAlone(),
    )
}

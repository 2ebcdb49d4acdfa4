"""The generator under libEnsemble, on local workers. It needs the `gest` extra and libensemble."""

import numpy as np
from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs

from spsainfer.gest import Generator


def simulate(point):
    noise = np.random.default_rng().normal(0, 0.3)
    return {"f": 3 + (point["x"] - 1) ** 2 + (point["z"] + 0.5) ** 2 + noise}


if __name__ == "__main__":
    vocs = VOCS(variables={"x": [-2, 2], "z": [-2, 2]}, objectives={"f": "MINIMIZE"})
    generator = Generator(vocs, rng=0)
    ensemble = Ensemble(
        libE_specs=LibeSpecs(
            comms="local",
            nworkers=2,
            gen_on_manager=True,
            final_gen_send=True,
            disable_log_files=True,
        ),
        sim_specs=SimSpecs(simulator=simulate, vocs=vocs),
        gen_specs=GenSpecs(generator=generator, vocs=vocs, batch_size=20, initial_batch_size=20),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
        exit_criteria=ExitCriteria(sim_max=400),
    )
    ensemble.run()
    print(generator.result())

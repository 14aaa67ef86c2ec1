"""One process of a small Gibbs study: python study_process.py CHECKPOINT [PORT RANK]"""

import os
import signal
import sys

import jax
import numpy as np

import cphazard as cph

MODEL = cph.StepHazard(rate_prior=(1.0, 1.0), tau=(0.0, 2.0))


def simulate(key, s):
    return MODEL.simulate(key, {"tau": np.array([0.5]), "rate": jax.numpy.array([s["early"], 0.4])}, s["n"], 4.0)


def gibbs(key, data, s):
    tau = cph.sample(key, MODEL, data, "gibbs", 1, 20, 10).draws["tau"]
    return tau.mean(), tau.min(), tau.max()


def study(**options):
    return cph.run_study(
        [{"n": 20, "early": 1.0}, {"n": 20, "early": 3.0}], simulate, {"gibbs": gibbs}, lambda s: 0.5, 50, **options
    )


def die_after_saves(count):
    from cphazard.studies import _checkpoint, _runner

    write, calls = _checkpoint.write, iter(range(1, 1000))

    def counted(*arguments):
        write(*arguments)
        if next(calls) == count:
            os.kill(os.getpid(), signal.SIGKILL)

    _checkpoint.write, _runner._SAVE_SECONDS = counted, 0.0


if __name__ == "__main__":
    if len(sys.argv) > 2:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[3]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=60,
        )
    else:
        die_after_saves(3)
    print(study(checkpoint=sys.argv[1], chunk=4, keep=True).table.to_json(double_precision=15))

"""The example's observations: the toy at its true setting, plus a draw of the stated error."""

import numpy as np

from nroy.example.__main__ import write_temperature
from nroy.example.model import TRUTH, observation_noise, surface_temperature
from nroy.stages.jobs import ObserveJob


def observe_example(job: ObserveJob, output: str) -> None:
    write_temperature(
        output, surface_temperature(TRUTH) + observation_noise(np.random.default_rng([job.seed, 8]))
    )

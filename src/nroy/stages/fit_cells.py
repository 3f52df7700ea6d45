"""An emulator for every cell (the paper's UV method), with its own correlation lengths or shared ones."""

import time
from functools import partial

import numpy as np

from nroy.execution.parallel import process_map
from nroy.maths.emulators.gp_fit import Fitter, fit_emulators, load_compiled
from nroy.maths.space import Encoding
from nroy.stages.jobs import CellsJob
from nroy.storage.data_file import TRAINING, read_data
from nroy.storage.netcdf import Record, write_record

_CHUNK = 64  # cells: a second or two of fitting, so that processes finish together


def _fit_chunk(x: np.ndarray, linear: bool, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Only the hyperparameters are kept, with the time taken, which the comparison reports."""
    start = time.process_time()
    emulators = fit_emulators(x, y, linear)
    return emulators.beta, emulators.nugget, time.process_time() - start


def fit_cells(job: CellsJob, data: str, output: str, threads: int = 1) -> None:
    """Both kinds are stored, since `compare` sets them side by side."""
    field, linear = read_data(data), job.linear
    encode, rows = Encoding.from_dict(field.details.get("encoding", {})), field.rows(TRAINING)
    x, y = encode(field.inputs[rows]), field.runs[rows]
    load_compiled()
    chunks = [y[:, k : k + _CHUNK] for k in range(0, y.shape[1], _CHUNK)]
    with process_map(threads, "Fitting cells") as mapper:
        fits = list(mapper(partial(_fit_chunk, x, linear), chunks))
    beta, nugget = Fitter(x, linear).fit(y)
    record = Record(details={"linear": linear, "seconds": sum(fit[2] for fit in fits)})
    record.add("inverse_ranges", "cell parameter", np.concatenate([fit[0] for fit in fits]))
    record.add("nugget", "cell", np.concatenate([fit[1] for fit in fits]))
    record.add("shared_inverse_ranges", "parameter", beta)
    record.add("shared_nugget", (), nugget)
    write_record(output, record)

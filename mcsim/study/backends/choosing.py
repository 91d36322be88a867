"""Choosing the workers of a run: threads, processes or a cluster."""

import contextlib
from collections.abc import Iterator

import numpy as np

from mcsim._checks import InputError
from mcsim._parallel import one_blas_thread
from mcsim.study.backends.user_settings import WorkersWithSettings
from mcsim.study.backends.workers import JoblibWorkers, Workers
from mcsim.study.pieces import Shard
from mcsim.study.spec.study import Study
from mcsim.usercode.caller import USUAL_ERROR_STATE

# Threads wait for each other's hold on the GIL, and processes do not, but processes are slow to
# start. With `_FEW_JOBS` or more workers, they are used once each would have this many fits. With
# fewer workers the threads seldom wait, so the fewer there are, the longer the run must be.
_FITS_A_PROCESS, _FEW_JOBS = 2_000_000, 8


@contextlib.contextmanager
def workers_for(
    study: Study, shard: Shard, jobs: int | None, backend: str | None, scheduler: str | None
) -> Iterator[Workers]:
    draft, components = study._draft, study._components
    # Code that is not mcsim's may not survive being sent to another process.
    is_built_in = not (draft.has_user_code or any(e.added for e in components.estimators.values()))

    def is_long(jobs: int) -> bool:
        is_large = draft.fits / shard.total / max(jobs, _FEW_JOBS**2 / jobs) > _FITS_A_PROCESS
        return is_large and is_built_in and not draft.precision

    if scheduler and backend:
        raise InputError("give a backend or a scheduler, not both")
    with contextlib.ExitStack() as stack:
        workers: Workers
        if scheduler:
            from mcsim.study.backends.cluster import Cluster

            workers = stack.enter_context(contextlib.closing(Cluster(scheduler, draft)))
        else:
            workers = stack.enter_context(
                JoblibWorkers(jobs, backend, is_long, afresh=draft.has_user_code)
            )
        if draft.has_user_code:
            workers = WorkersWithSettings(workers)
            stack.enter_context(one_blas_thread(is_wanted=True))
            if workers.shares_memory:
                stack.enter_context(study._importer)
        stack.enter_context(np.errstate(**USUAL_ERROR_STATE))
        yield workers

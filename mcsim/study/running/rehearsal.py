"""Trying a study on a few series, to refuse what cannot work before any file is touched."""

import functools
import warnings

import msgspec

from mcsim._checks import blaming
from mcsim.estimators.users import trial
from mcsim.kernels.lanes import WIDEST
from mcsim.models.own_process import OwnProcess
from mcsim.study.design import Design
from mcsim.study.pieces import Piece, Shard
from mcsim.study.running.pace import Pace
from mcsim.study.running.planning import Planner
from mcsim.study.running.pools import Pool, call_on
from mcsim.study.running.trials import Stage, try_estimator, try_statistic
from mcsim.study.running.worker import compute
from mcsim.study.spec.grid import Live


def _try_processes(design: Design, live: Live) -> None:
    for process in live.models.values():
        if isinstance(process, OwnProcess):
            process.require_repeatable(live.errors[design.errors[0].label], min(design.n))


def _try_built_in_estimators(design: Design, live: Live) -> None:
    """That also compiles the kernels once, and not in every worker."""
    planner, errors, n = Planner(design, live, Shard()), design.errors[0].label, min(design.n)
    for model in (family[0] for family in design.families):
        for entry in design.estimators_for(model):
            if not entry.call:
                piece = Piece(errors, n, (model.label,), (entry.label,), 0, 1)
                with blaming(f'estimator "{entry.label}" at n = {n}'):
                    compute(planner.assignment(piece, WIDEST))


def _rehearsal(design: Design, live: Live) -> tuple[Design, Pace, list[str]]:
    with trial.global_state_kept():
        _try_processes(design, live)
        _try_built_in_estimators(design, live)
        stage = Stage(design, live, Pace(design), [])
        estimators = [
            try_estimator(stage, entry) if entry.call else entry for entry in design.estimators
        ]
        stage = stage._replace(design=msgspec.structs.replace(design, estimators=estimators))
        statistics = [try_statistic(stage, entry) for entry in design.statistics]
    return msgspec.structs.replace(stage.design, statistics=statistics), stage.pace, stage.cautions


def rehearse(design: Design, live: Live, pool: Pool | None = None) -> tuple[Design, Pace]:
    """The design with what each statistic and user's function gives, and how long those take.

    With a pool it is done there, since a function may need what only the workers have.
    """
    work = functools.partial(_rehearsal, design, live)
    design, pace, cautions = call_on(pool, work) if pool else work()
    for caution in dict.fromkeys(cautions):
        warnings.warn(caution, stacklevel=2)
    return design, pace

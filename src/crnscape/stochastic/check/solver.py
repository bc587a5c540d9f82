"""An exit by the master equation, at rising sizes and under a bound on the work.

It is measured at a small size first. Each cost foretells the next, so the sizes rise to the volumes that are asked for,
or as near to them as the work allows, or until the gap to the formula is known well enough.
"""

from itertools import islice

import numpy as np

from crnscape.arrays import Array
from crnscape.stochastic.check.direct import SourceProjection
from crnscape.stochastic.check.gaps import Exit
from crnscape.stochastic.check.sizes import STEP
from crnscape.stochastic.check.survey import Survey, ends_of, ids_of
from crnscape.stochastic.community import Community
from crnscape.stochastic.master.elimination import OutOfRange
from crnscape.stochastic.options import FiniteSizeMethod
from crnscape.stochastic.process import Unsupported

_MOST_EXPONENT = 600.0  # V·action, beyond which the gap is nil and the elimination would need logarithms
_MOST_STEPS = 8  # from one size to the next
_CAUTION = 1.7  # times the foretold cost must be left
_CHEAP = 0.1  # of the work that is left
_SETTLING = 8.0  # e-folds by which a set is deeper than V·action
_TELLING = 3.0  # e-folds of a measured wait, from which it says more of the action than the formula does
_SETTLED = 0.02  # the error of a rate at which no larger size is tried


class Solver:
    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self._projections: dict[tuple[float, int], SourceProjection] = {}  # by size and source, as exits share them

    @property
    def spent(self) -> float:
        return sum(projection.work.sum() for projection in self._projections.values())

    def measure(self, exit: Exit, work: float) -> None:
        survey, most, last = self.survey, self.spent + work, None
        known = [each.volume for each in survey.of(exit) if survey.is_known(exit, each.volume)]
        size = max(known, default=survey.first_size(exit))
        while size:
            if community := survey.community(size, exit[0]):
                # A size that tells nothing by itself is only a step, and no use unless it is cheap. One whose cost was
                # foretold may overdraw, as a set that is not finished is wasted.
                is_telling = community.dimension == 1 or size >= survey.asymptotic.least_size(exit, survey.volumes[0])
                share = _CAUTION if last else 1.0 if is_telling else _CHEAP
                if not (survey.is_known(exit, size) or self._solved(exit, community, share * (most - self.spent))):
                    return
                last = self._projections[size, exit[0]]
            size = self._next_size(exit, size, last, most - self.spent)

    def reactive_path(self, exit: Exit, size: float) -> Array | None:
        """(points, species), at a size where the exit was measured."""
        projection = self._projections[size, exit[0]]
        if self.survey.model.period:
            return None
        try:
            path = projection.exits().reactive_path(ends_of(projection.community, exit[1])[-1])
        except OutOfRange:
            return None
        return path if len(path) > 2 else None

    def _solved(self, exit: Exit, community: Community, work: float) -> bool:
        survey, size, source, ids = self.survey, community.volume, exit[0], ids_of(community)
        if not (ends := ends_of(community, exit[1])):
            return False
        try:
            if (size, source) not in self._projections:
                process = community.process(survey.model)
                self._projections[size, source] = SourceProjection(process, community, ids.index(source), work)
            projection = self._projections[size, source]
            if not projection.grow(ends, survey.asymptotic.log_floor(exit, size), work):
                return False
            targets = {id: own for id in ids if id != source and (own := ends_of(community, id))}
            found = projection.exits()
            rates = [(id, *found.rate(own)) for id, own in targets.items()]
        except (Unsupported, OutOfRange):
            return False
        survey.keep(community, source, FiniteSizeMethod.MASTER_EQUATION, rates)
        return True

    def _next_size(self, exit: Exit, size: float, last: SourceProjection | None, work: float) -> float:
        """The next volume that is asked for, or a step towards it while those are much cheaper. 0 to stop."""
        survey = self.survey
        if not (wanted := [volume for volume in survey.volumes if volume > size]):
            return 0.0
        steps = survey.sizes.between(size * STEP, wanted[0] / STEP, survey.action(exit))
        sizes = [*islice(steps, _MOST_STEPS), wanted[0]]
        if not last:
            return sizes[:_MOST_STEPS][-1]
        at, relaxation_time = last.community.volume, last.community.cores[last.source].relaxation_time
        # By any route, as the set need be no deeper than that takes.
        rate = np.logaddexp(survey.asymptotic.log_floor(exit, at), survey.measured[at, *exit].log_rate)
        exponent = max(-rate - np.log(relaxation_time), 0.0)
        action = np.fmin(exponent / at, survey.action(exit)) if exponent > _TELLING else survey.action(exit)
        action = np.nan_to_num(action, nan=exponent / at)

        def cost(other: float) -> float:
            width = np.sqrt(other * (other * action + _SETTLING) / at / (at * action + _SETTLING))
            return _CAUTION * last.work_if_wider(width) if other * action < _MOST_EXPONENT else np.inf

        if cost(wanted[0]) <= _CHEAP * work:
            return wanted[0]
        is_hopeless = cost(max(at, survey.asymptotic.least_size(exit, wanted[0]))) > _CAUTION**2 * work
        if is_hopeless or max(survey.error(exit, volume) for volume in wanted) < _SETTLED:
            return 0.0
        affordable = [other for other in sizes if cost(other) <= work]
        cheap = [other for other in affordable if cost(other) <= _CHEAP * min(work, cost(wanted[0]))]
        return (cheap or affordable or [0.0])[-1]

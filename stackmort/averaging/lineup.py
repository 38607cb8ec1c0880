"""Which members of an ensemble suit some data, and the fits that each of them needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from stackmort.averaging.validation import Split
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel
from stackmort.core.plan import Failure, Job, Outcome, Plan
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import UnsuitableDataError


@dataclass(frozen=True)
class Lineup:
    """The validation splits, the fits to run, and the reason for each member that is left out."""

    #: The data at the ages to forecast.
    data: MortalityData
    shocks: tuple[int, ...]
    splits: list[Split]
    #: For each member that suits the data: its job on all the years, then one for each split.
    jobs: dict[str, list[Job]]
    left_out: dict[str, str]

    @property
    def all_jobs(self) -> list[Job]:
        return [job for jobs in self.jobs.values() for job in jobs]


def line_up(
    members: Mapping[str, MortalityModel],
    data: MortalityData,
    wanted: MortalityData,
    seed: int,
    shocks: tuple[int, ...],
    split: Callable[[MortalityData], list[Split]],
) -> Lineup:
    """The fits that forecast `wanted`, a part of `data`.

    The `shocks` reach only the final fits of members that find shocks themselves.
    """
    calm, calm_wanted = data.exclude_years(shocks), wanted.exclude_years(shocks)
    finals, jobs, left_out = {}, {}, {}
    for name, member in members.items():
        given = (data, wanted) if member.finds_shocks else (calm, calm_wanted)
        # Members share the ensemble's seed, so each is the very fit that it would be alone.
        final = Job(member, member.data_to_learn(*given), seed)
        try:
            member.check(final.data)
            finals[name] = final
        except UnsuitableDataError as error:
            left_out[name] = str(error)
    splits = split(calm_wanted) if finals else []
    for name, final in finals.items():
        # Validation fits keep to the ages that are scored, at a fraction of the cost of learning from all.
        trials = [Job(one.model_of(final.model), one.train, seed) for one in splits]
        try:
            for trial in trials:
                trial.model.check(trial.data)
            jobs[name] = [final, *trials]
        except UnsuitableDataError as error:
            left_out[name] = f"It cannot be validated: {error}"
    if not jobs:
        raise UnsuitableDataError(reasons("No member of the ensemble suits these data.", left_out))
    return Lineup(wanted, shocks, splits, jobs, left_out)


def plan_fits(
    line_up: Callable[[tuple[int, ...]], Lineup],
    finish: Callable[[Lineup, Sequence[Outcome]], Fit],
    exclude_shocks: bool,
) -> Plan:
    """The stages that fit all the members. To exclude shocks, a member that finds them is fitted first."""
    lineup = line_up(())
    finders = [jobs[0] for jobs in lineup.jobs.values() if jobs[0].model.finds_shocks and exclude_shocks]
    if not finders:
        return Plan("Fitting", lineup.all_jobs, partial(finish, lineup))
    return Plan("Looking for shocks", finders[:1], partial(_without_shocks, line_up, finish, finders[0]))


def _without_shocks(
    line_up: Callable[[tuple[int, ...]], Lineup],
    finish: Callable[..., Fit],
    finder: Job,
    fits: Sequence[Outcome],
) -> Plan:
    """Plan again, now that the shocks are known. A failure is reported later, with its member."""
    lineup = line_up(() if isinstance(fits[0], Failure) else finder.model.passing_shocks(fits[0]))
    for jobs in lineup.jobs.values():
        if jobs[0].model is finder.model:
            jobs[0] = finder
    return Plan("Fitting", lineup.all_jobs, partial(finish, lineup))


def reasons(headline: str, left_out: Mapping[str, str]) -> str:
    """One message for an ensemble that has no member left."""
    distinct = list(dict.fromkeys(left_out.values()))
    return distinct[0] if len(left_out) == 1 else "\n  ".join([headline, *distinct])

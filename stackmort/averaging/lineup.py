"""Which members of an ensemble suit some data, and the fits that each of them needs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from stackmort.averaging.plan import Job
from stackmort.averaging.validation import Split
from stackmort.core.model import MortalityModel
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
        final = Job(member, member._ages_to_learn(*given), seed)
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


def reasons(headline: str, left_out: Mapping[str, str]) -> str:
    """One message for an ensemble that has no member left."""
    distinct = list(dict.fromkeys(left_out.values()))
    return distinct[0] if len(left_out) == 1 else "\n  ".join([headline, *distinct])

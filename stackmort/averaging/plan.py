"""Which fits an ensemble needs for some data. It is known before any is run, so a backtest can share them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from stackmort.averaging.fitting import Failure, Job
from stackmort.averaging.validation import Split
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import UnsuitableDataError


@dataclass(frozen=True)
class Plan:
    """The validation splits, the fits to run, and the reason for each member that is left out."""

    splits: list[Split]
    #: For each member that suits the data: its job on all the data, then one for each split.
    jobs: dict[str, list[Job]]
    left_out: dict[str, str]

    @property
    def all_jobs(self) -> list[Job]:
        return [job for each in self.jobs.values() for job in each]


def make_plan(
    members: Mapping[str, MortalityModel],
    data: MortalityData,
    seed: int,
    shocks: tuple[int, ...],
    split: Callable[[MortalityData], list[Split]],
) -> Plan:
    """Plan the fits. The `shocks` reach only the final fits of members that find shocks themselves."""
    calm = data.exclude_years(shocks)
    finals, jobs, left_out = {}, {}, {}
    for name, member in members.items():
        # Members share the ensemble's seed, so each is the very fit that it would be alone.
        final = Job(member, data if member.finds_shocks else calm, seed)
        try:
            member.check(final.data)
            finals[name] = final
        except UnsuitableDataError as error:
            left_out[name] = str(error)
    splits = split(calm) if finals else []
    for name, final in finals.items():
        try:
            for each in splits:
                final.model.check(each.train)
            jobs[name] = [final, *(Job(final.model, each.train, seed) for each in splits)]
        except UnsuitableDataError as error:
            left_out[name] = f"It cannot be validated: {error}"
    if not jobs:
        raise UnsuitableDataError(reasons("No member of the ensemble suits these data.", left_out))
    return Plan(splits, jobs, left_out)


def shocks_in(outcome: Fit | Failure) -> tuple[int, ...]:
    """The years that a fit takes to be passing shocks. A failure is reported later, with its member."""
    return () if isinstance(outcome, Failure) else outcome.model.passing_shocks(outcome)


def reasons(headline: str, left_out: Mapping[str, str]) -> str:
    """One message for an ensemble that has no member left."""
    distinct = list(dict.fromkeys(left_out.values()))
    return distinct[0] if len(left_out) == 1 else "\n  ".join([headline, *distinct])

"""A job takes choices only where the user left it open, and each is told with its reason."""

from typing import Any

from dgtp_launch.run.setup import Setup
from dgtp_launch.spec.job import Job, flag_name


class Choices:
    def __init__(self, setup: Setup) -> None:
        self.setup, self.job, self.partition = setup, setup.job, setup.partition
        self.sentences: list[str] = []
        self.examples = setup.schedule.examples["train"]
        self._given = frozenset(setup.job.model_fields_set)

    def is_open(self, *keys: str) -> bool:
        return self._given.isdisjoint(keys)

    @property
    def is_tuned(self) -> bool:
        """Whether the user set the batches and the epochs, which then suit the usual rate and model."""
        return self._given >= {"batch_size", "epochs"}

    @property
    def may_change_inputs(self) -> bool:
        """A user's own model keeps its input width, and a job that names its inputs gets just those."""
        return bool(self.job.built_in_model) and not self.job.features and self.job.scale != "off"

    @property
    def steps_per_epoch(self) -> int:
        return -(-self.examples // (self.job.batch_size * self.setup.wanted_workers))

    def choose(self, reason: str, **values: Any) -> None:
        """`reason` ends the sentence: "for 140 training nodes"."""
        if chosen := {key: value for key, value in values.items() if self.is_open(key)}:
            # The rest is not read again, since a size that is already in bytes would lack its unit.
            self.job = self.job.model_copy(update=Job.model_validate(chosen).model_dump(include=set(chosen)))
            self.sentences.append(f"Chose {' '.join(_as_flag(*each) for each in chosen.items())} {reason}.")

    def choose_schedule(self, reason: str, global_batch: float, steps: int, patient_steps: int) -> None:
        """Train for about `steps` at most, and stop when `patient_steps` have brought no gain."""
        per_worker = min(
            round(global_batch / self.setup.wanted_workers), Job.model_fields["batch_size"].default
        )
        self.choose(reason, batch_size=max(2, per_worker))
        if not self.is_open("epochs"):
            return
        per_epoch = self.steps_per_epoch
        epochs = min(max(round(steps / per_epoch), 10), 100)
        # A schedule that falls to 0 needs its last epochs, and a target is the user's own rule for stopping.
        if (
            self.partition.split_sizes["valid"]
            and self.job.lr_schedule == "constant"
            and not self.job.target_accuracy
        ):
            patience = min(max(round(patient_steps / per_epoch), 3), 15)
            self.choose(f"for {per_epoch:,} steps an epoch", epochs=epochs, patience=patience)
        else:
            self.choose(f"for {per_epoch:,} steps an epoch", epochs=max(10, epochs // 2))


def _as_flag(key: str, value: Any) -> str:
    if isinstance(value, bool):
        return flag_name(key if value else f"no_{key}")
    return f"{flag_name(key)} {','.join(map(str, value)) if isinstance(value, list) else value}"

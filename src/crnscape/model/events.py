"""Events as data: when each fires, and what it assigns. kernel/events.h carries them out, as SBML defines it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

NONE = -1  # in place of a step


class Assignment(NamedTuple):
    target: int  # among the species, which the model's `variables` follow
    step: int  # of the new value
    is_late: bool = False  # whether it is worked out when it is made, whatever the event says


@dataclass(frozen=True)
class Event:
    """Its formulas are steps on the tape of the model's laws.

    Attributes:
        name: Its id in the file, or else its number.
        text: What it does, for people to read.
        trigger: It fires whenever this turns from zero to any other value.
        assignments: They are made at once, so none reads another's result.
        delay: From the firing to the assignments.
        priority: Of the events that are due together, the highest goes first.
        initially_true: Whether the trigger counts as true before time 0, so that it cannot fire at the start.
        persistent: Whether it is carried out even if the trigger turns false meanwhile.
        uses_trigger_values: Whether the new values are worked out when it fires, and not when they are assigned.
    """

    name: str
    text: str
    trigger: int
    assignments: tuple[Assignment, ...]
    delay: int = NONE
    priority: int = NONE
    initially_true: bool = True
    persistent: bool = True
    uses_trigger_values: bool = True

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Event":
        return replace(cls(**data), assignments=tuple(Assignment(*row) for row in data["assignments"]))

    @property
    def timing(self) -> list[int]:
        """The steps that decide when it is carried out."""
        return [step for step in (self.trigger, self.delay, self.priority) if step != NONE]

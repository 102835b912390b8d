"""This process's place among those that ``torchrun`` started."""

from __future__ import annotations

import contextlib
import datetime
import os
from dataclasses import dataclass

import torch.distributed


@dataclass(frozen=True)
class Rank:
    index: int = 0
    count: int = 1
    on_this_machine: int = 1

    @classmethod
    def from_environment(cls) -> Rank:
        names = {"RANK": "0", "WORLD_SIZE": "1", "LOCAL_WORLD_SIZE": "1"}
        values = [os.environ.get(name) or default for name, default in names.items()]
        if not all(value.isdecimal() for value in values) or int(values[0]) >= int(values[1]):
            given = ", ".join(f"{name}={value}" for name, value in zip(names, values, strict=True))
            raise ValueError(f"expected RANK from 0 to WORLD_SIZE - 1; got {given}. Unset them")
        # WORLD_SIZE alone is a leftover: no other process would take the remaining shares.
        return cls(*map(int, values)) if os.environ.get("RANK") else cls()

    @property
    def is_from_torchrun(self) -> bool:
        return "TORCHELASTIC_RUN_ID" in os.environ

    def cores(self) -> int:
        """This rank's share of the cores that the process may use."""
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        total = len(usable) if usable else os.cpu_count() or 1
        return max(1, total // max(1, self.on_this_machine))

    def wait_for_all(self) -> None:
        """Return once every rank is here, as ``torchrun`` kills the rest if one exits with 1."""
        if self.count == 1 or not self.is_from_torchrun:
            return
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        keys = [f"torchcc/{attempt}/{index}" for index in range(self.count)]
        # Rank 0 may host the store, and leaves first; by then all are done.
        with contextlib.suppress(torch.distributed.DistError):
            patience = datetime.timedelta(days=7)
            store, _, _ = next(torch.distributed.rendezvous("env://", timeout=patience))
            store.set(keys[self.index], "done")
            store.wait(keys, patience)

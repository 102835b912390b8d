"""Lights that the images of a folder share, so that a sequence of frames does not flicker."""

from __future__ import annotations

import re
from pathlib import Path, PurePosixPath

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from torchcc.core.tensors import as_float
from torchcc.dataset.inputs import photograph
from torchcc.dataset.job import Job
from torchcc.dataset.operations.balancing import Balance, Measured
from torchcc.dataset.parallel import Rank, map_unordered
from torchcc.dataset.plan import Kind, Plan, Task

_SIGMA, _REACH = 8.0, 24  # frames
_GUIDE = 7  # frames on each side, of the median that tells a new light from a poor estimate
_SAME_LIGHT = 4.0  # degrees
_LEAST_WEIGHT = 1e-3


def pool_lights(plan: Plan, job: Job, workers: int) -> None:
    """Measure every photograph, and give each its pooled light. Every rank finds the same.

    Only images in one folder and one colour space are pooled, since a light is in their primaries.
    """
    tasks = (task for task in plan.tasks(Rank()) if task.kind == Kind.IMAGE and not task.problem)
    for task, found in map_unordered(_Measure(job), tasks, workers, lambda _: None):
        if found is not None:
            plan.note_light(task.name, f"{PurePosixPath(task.name).parent!a} {found[0]}", found[1])
    pool = smoothed if job.options.pooling == "smoothed" else shared
    for group in plan.light_groups():
        names, lights = zip(*sorted(group, key=lambda one: _in_order(one[0])), strict=True)
        for name, light in zip(names, pool(np.array(lights)).round(6).tolist(), strict=True):
            plan.set_light(name, tuple(light))


def shared(measured: np.ndarray) -> np.ndarray:
    """The mean of lights and their confidences ``(N, 4)``, for each image, by confidence."""
    mean = np.average(measured, axis=0, weights=measured[:, 3] + _LEAST_WEIGHT)
    return np.broadcast_to(mean, measured.shape)


def smoothed(measured: np.ndarray) -> np.ndarray:
    """Each light's mean with its neighbours before and after, but not across a change of light."""

    def around(values: np.ndarray, reach: int) -> np.ndarray:
        padded = np.pad(values, ((reach, reach), (0, 0)), constant_values=np.nan)
        return sliding_window_view(padded, 2 * reach + 1, axis=0)

    guide = np.nanmedian(around(measured[:, :3], _GUIDE), -1)
    apart = np.degrees(np.linalg.norm(around(guide, _REACH) - guide[..., None], axis=1))
    near, steps = around(measured, _REACH), np.arange(-_REACH, _REACH + 1)
    weights = np.exp(-((steps / _SIGMA) ** 2) / 2 - (apart / _SAME_LIGHT) ** 4)
    weights = np.nan_to_num(weights * (near[:, 3] + _LEAST_WEIGHT))[:, None]
    return np.nansum(near * weights, -1) / weights.sum(-1)


def _in_order(name: str) -> tuple[list[str | int], str]:
    """Numbers count as numbers, so that frame 9 comes before frame 10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


class _Measure:
    def __init__(self, job: Job) -> None:
        self.job = job

    @torch.no_grad()
    def __call__(self, task: Task) -> tuple[str, Measured] | None:
        """An image's space and light; None for one that is copied, or that will fail."""
        operation = self.job.operation
        assert isinstance(operation, Balance)
        try:
            image = photograph(task, Path(self.job.source, task.name), self.job.options)
            if isinstance(image, str):
                return None
            found, cells = operation.measure(image)
        except Exception:  # its own task will say why
            return None
        assert found is not None
        light = as_float(found).double()
        space = repr((image.space.to_xyz, image.space.is_camera))
        return space, (*(light / light.norm()).tolist(), float(cells.get("confidence", 1)))

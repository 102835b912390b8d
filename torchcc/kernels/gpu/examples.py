"""Small, varied arguments of the same kind as a call's, on which a kernel is checked.

The call's own would not do: a first batch is often black, and may be too large to run twice.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


def example(name: str, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """For the kernel with this name. It leaves torch's own generator alone."""
    first, generator = arguments[0], torch.Generator("cpu").manual_seed(0)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")

    def like(given: Any, values: Tensor) -> Any:
        return values.to(given.device, given.dtype) if isinstance(given, Tensor) else given

    def picture(given: Any) -> Any:
        """Two images with shadows and blown pixels, one inside a flat frame."""
        if given is None:
            return None
        values = (1.1 * uniform(2, given.shape[-3], 27, 45)).clamp(max=0.995)
        values[1, :, :3] = values[1, :, :, -5:] = 0.447
        values = values > 0.46 if given.dtype == torch.bool else values
        values = like(given, (values * 255).round() if given.dtype == torch.uint8 else values)
        is_last = given.stride(-3) == 1 and not given.is_contiguous()
        return values.contiguous(memory_format=torch.channels_last) if is_last else values

    def pixel_map(matrix: Tensor, offset: Any, shoulder: Any) -> tuple[Any, ...]:
        values = torch.diag_embed(0.5 + uniform(2, 3)) + 0.2 * uniform(2, 3, 3) - 0.05
        return (
            like(matrix, values),
            like(offset, uniform(2, 3) / 20),
            like(shoulder, uniform(2) / 2),
        )

    if name == "pixels.apply":
        return picture(first), *pixel_map(*arguments[1:4]), *arguments[4:]
    if name == "pixels.gradients":
        images = picture(first), picture(arguments[1])
        return *images, *pixel_map(*arguments[2:5]), *arguments[5:]
    if name == "cells.measure":
        return picture(first), picture(arguments[1]), arguments[2]
    if name == "normalize.gains_and_offset":
        means, weights = uniform(2, 3, *first.shape[-2:]), uniform(2, 1, *first.shape[-2:])
        return (like(first, torch.cat([means, means**2 + 0.01, weights**0], 1) * weights),)
    if name == "normalize.apply":
        grid = like(arguments[1], 4 * uniform(2, *arguments[1].shape[-3:]) - 1)
        box = torch.tensor([[0, 0, 27, 45], [3, 2.5, 20, 38]], device="cpu")
        return picture(first), grid, like(arguments[2], box), arguments[3]
    if name == "camera_pass.apply":
        matrix = pixel_map(arguments[1], None, None)[0]
        gains = like(arguments[2], 0.2 + uniform(2, *arguments[2].shape[-3:]))
        most = torch.tensor([0.8, 0.03, 1.5, 0.4, 0.03, 0.03, 1.0, 0, 0], device="cpu")
        in_poor_light = torch.tensor([[0.0] * 9, [0.0] * 7 + [0.9, 0.8]], device="cpu")
        return (
            picture(first),
            matrix,
            gains,
            like(arguments[3], most * uniform(2, 9) + in_poor_light),
            *arguments[4:],
        )
    if name == "grid.sample":
        return picture(first), picture(arguments[1]), (24, 24), *arguments[3:]
    if name == "moments.moments":
        return picture(first), picture(arguments[1])
    if name == "fill.find":
        image = picture(first)
        image[0, :, :9, :12] = image[0, :, -2:, 20:23] = image[1, 0, 0, 0]
        gray = 114.0 if first.dtype == torch.uint8 else 0.447
        return image, (0.995 * gray,) * 3, (1.005 * gray,) * 3
    if name == "light_draws.draw":
        return like(first, 0.01 + uniform(6, first.shape[-1]) ** 2), arguments[1]
    if name == "light_draws.light":
        drawn = 0.05 + 0.9 * uniform(6, first.shape[-1])
        drawn[:, 0], drawn[:, 1] = 2000 / drawn[:, 0], drawn[:, 1] / 50
        return like(first, drawn), *arguments[1:]
    if name.startswith("networks."):
        samples, side = arguments[1], arguments[1][0].shape[-1]
        colors = uniform(2, 3, side // 8, side // 8).repeat_interleave(8, 2).repeat_interleave(8, 3)
        weights = (uniform(2, 1, side, side) - 0.1).clamp(min=0.0)
        pixels = (colors + uniform(2, 1, side, side)) * uniform(2, 3, 1, 1) * (weights > 0) / 2
        return first, type(samples)(like(samples[0], pixels), like(samples[1], weights))
    if name == "pca.eigh":
        halves = 0.1 * uniform(5, 3, 3) + torch.diag(torch.arange(3, device="cpu") / 5)
        return like(first, halves + halves.transpose(-2, -1)), *arguments[1:]
    return like(first, uniform(20, 3) ** 2), *arguments[1:]  # lights

"""The detector recipe, for torchrun. Afterwards each rank saves what it holds and draws."""

import torch
import torch.distributed as dist

import torchcc
from training.detector import __main__ as recipe
from training.detector.train import train


def pixels():
    """Five images, so that the ranks' shares are unequal."""
    random = torch.Generator().manual_seed(0)
    return torch.rand(5, 3, 12, 16, generator=random) * torch.rand(5, 3, 1, 1, generator=random)


def train_and_report(photos, settings, path, **options):
    model, rank = train(photos, settings, path, **options), dist.get_rank()
    layers = [torchcc.RandomIlluminant(), torchcc.RandomColorTransfer(pixels())]
    torch.manual_seed(0)
    report = {
        "parameters": dict(model.named_parameters()),
        "augmented": [layer(pixels()) for layer in layers],
        "statistics": torchcc.ColorStatistics().update(pixels()[rank::2]).all_reduce().state_dict(),
    }
    torch.save(report, path.with_name(f"rank{rank}.pt"))
    return model


if __name__ == "__main__":
    recipe.run_training = train_and_report
    recipe.app()

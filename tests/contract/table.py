"""The table of operations. Each file in rows/ adds ROWS, and every row gets every generic test."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch


@dataclass
class Row:
    """One way to call a public operation.

    covers:  the public function or class, or an estimator's name.
    make:    builds the callable: a layer, or a function of the inputs alone.
    kind:    "image" (image to image), "measure" (image to anything else) or "values" (no image).
    inputs:  builds the tensors that follow the image, each with a leading batch of 3.
    keywords: the names by which a layer takes those inputs.
    random:  draws from torch's generator, so an image's result depends on its place in the batch.
    gaps:    known gaps, {test name: reason}; they are strict xfails.
    """

    covers: object
    make: Callable
    kind: str
    inputs: Callable = tuple
    keywords: tuple = ()
    variant: str = ""
    random: bool = False
    gaps: dict = field(default_factory=dict)

    @property
    def id(self):
        name = getattr(self.covers, "__name__", self.covers)
        return f"{name}-{self.variant}" if self.variant else name

    def arguments(self):
        torch.manual_seed(1)
        return (*([] if self.kind == "values" else [images()]), *self.inputs())

    def call(self, operation, *arguments):
        """The operation's outputs as a list of tensors."""
        torch.manual_seed(2)
        split = len(arguments) - len(self.keywords)
        keywords = dict(zip(self.keywords, arguments[split:], strict=True))
        result = operation(*arguments[:split], **keywords)
        return [x for x in (result if isinstance(result, tuple) else [result]) if x is not None]


def images(height=20, width=28):
    """Three different images: shaded blocks of colour with noise, each under its own cast."""
    blocks = torch.nn.functional.interpolate(torch.rand(3, 3, 4, 4), (height, width))
    scene = blocks * (0.7 + 0.3 * torch.rand(3, 1, height, width))
    scene = 0.1 + 0.55 * scene + 0.05 * torch.rand(3, 3, height, width)
    return scene * (0.75 + 0.25 * torch.rand(3, 3, 1, 1))


def colors(*shape):
    """Colours ``(3, *shape, 3)`` well inside the gamut."""
    return 0.2 + 0.6 * torch.rand(3, *shape, 3)


def masks(height=20, width=28):
    return 0.2 + 0.8 * torch.rand(3, height, width)


def collect():
    """All ROWS, and NOT_OPERATIONS: other public names, each with the file that tests it."""
    rows, others = [], {}
    for path in sorted(Path(__file__).with_name("rows").glob("*.py")):
        module = importlib.import_module(f"tests.contract.rows.{path.stem}")
        rows += module.ROWS
        others |= getattr(module, "NOT_OPERATIONS", {})
    return rows, others

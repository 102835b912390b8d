"""What MkDocs adds to these pages: those outside docs/, the examples, and the API's names."""

from __future__ import annotations

import importlib
import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]

OUTSIDE = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "benchmarks/README.md": "benchmarks.md",
}

INTEGRATIONS = [
    f"torchcc.integrations.{name}"
    for name in (
        "ultralytics.prepare",
        "huggingface.attach",
        "huggingface.load",
        "onnx.layer_nodes",
    )
] + ["torchcc.integrations.albumentations.Transform", "torchcc.integrations.kornia.Augmentation"]
RETURNED = [
    f"torchcc.{name}"
    for name in (
        *("checking.result.CheckResult", "checking.judging.Trial", "checking.light.Light"),
        "checking.judging.ClassScore",
        *(
            "estimators.base.Estimator",
            "estimators.base.Estimate",
            "estimators.learned.fitting.Fit",
        ),
        *("balance.white_balance.FrozenBalance", "transfer.layer.FrozenTransfer"),
        *("transfer.layer.ColorMap", "spectral.linear_model.AffineMap", "metrics.Summary"),
        *("balance.color_fit.MultiColorFit", "chart.fit.ChartFit", "chart.sampling.ChartSample"),
        *("chart.measuring.Reflectances", "evaluation.results.Evaluation"),
    )
]


def on_files(files: Files, config: Any) -> Files:
    for source, name in OUTSIDE.items():
        page = re.sub(r"\]\((\.\./)?docs/", "](", (ROOT / source).read_text(encoding="utf-8"))
        files.append(File.generated(config, name, content=page))
    for path in sorted(ROOT.glob("examples/*.py")):
        page = f"# {path.name}\n\n```python\n{path.read_text(encoding='utf-8')}```\n"
        files.append(File.generated(config, f"examples/{path.stem}.md", content=page))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for source, name in OUTSIDE.items():
        markdown = markdown.replace(f"](../{source}", f"]({name}").replace(
            f"]({source}", f"]({name}"
        )
    markdown = re.sub(r"\]\(\.\./(examples/\w+)\.py\)", r"](\1.md)", markdown)
    markdown = markdown.replace("<!-- integrations -->", "\n\n".join(map(_block, INTEGRATIONS)))
    markdown = markdown.replace("<!-- returned types -->", "\n\n".join(map(_block, RETURNED)))
    return re.sub(r"<!-- names of (\S+) -->", lambda found: _entries(found[1]), markdown)


def _entries(name: str) -> str:
    """A mkdocstrings block for each public function and class, from where it is defined."""
    module = importlib.import_module(name)
    values = [getattr(module, public) for public in module.__all__]
    return "\n\n".join(
        _block(f"{value.__module__}.{value.__name__}")
        for value in values
        if not inspect.ismodule(value)
    )


def _block(path: str) -> str:
    return f"::: {path}\n    options:\n      inherited_members: [forward, draw]"

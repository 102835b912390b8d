"""What is compared, under the names that the tables give it."""

from __future__ import annotations

from benchmarks.lights.runs import Arm

NOTHING, OURS = "Nothing", "**`RandomLight()`, `NormalizeLight()`**"
CEILING = "Ceiling: also trained on frames of those lights"
_HSV, _EQUALIZE = "Ultralytics' HSV gains", "HSV gains, `equalize`"

RIVALS = {
    NOTHING: Arm(),
    _HSV: Arm("hsv"),
    _EQUALIZE: Arm("hsv", "equalize"),
    "`RandomPhotometricDistort`, `equalize`": Arm("photometric", "equalize"),
    "`RandomPhotometricDistort`, CLAHE": Arm("photometric", "clahe"),
    "`RandomWhiteBalance()`, `WhiteBalance()`": Arm("white-balance", "auto"),
}
_HALVES = {"`RandomLight()` alone": Arm("light"), "`NormalizeLight()` alone": Arm("none", "light")}
_ALL = RIVALS | _HALVES | {OURS: Arm("light", "light")}

# Each task's arms. A run with the pretrained backbone takes three times as long, so it has fewer.
TRAINED = {
    "duckietown": _ALL | {CEILING: Arm(ceiling=True)},
    "pretrained": {name: arm for name, arm in _ALL.items() if name not in (_EQUALIZE, *_HALVES)},
    "cells": _ALL,
    "cubes": _ALL,
}

_IN_FRONT = {
    NOTHING: None,
    "`WhiteBalance()`": "white-balance",
    "`ColorTransfer`, PCA": "pca",
    "`ColorTransfer`, Monge-Kantorovich": "monge-kantorovich",
    "`NormalizeLight()`": "light",
}

# Layers in front of a frozen detector. duckietown's had HSV gains, or little would be left to mend.
FROZEN = {
    task: {name: Arm(augment, correction=layer) for name, layer in _IN_FRONT.items()}
    for task, augment in (("duckietown", "hsv"), ("cells", "none"), ("cubes", "none"))
}

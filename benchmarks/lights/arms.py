"""What is compared, under the names that the tables give it."""

from __future__ import annotations

from benchmarks.lights.runs import Arm
from training.detector.tasks import TASKS

NOTHING, OURS = "Nothing", "**`RandomLight(color=1.5)`, `NormalizeLight()`**"

RIVALS = {
    NOTHING: Arm(),
    "Ultralytics' HSV gains": Arm("hsv"),
    "HSV gains, `equalize`": Arm("hsv", "equalize"),
    "`RandomPhotometricDistort`, `equalize`": Arm("photometric", "equalize"),
    "`RandomPhotometricDistort`, CLAHE": Arm("photometric", "clahe"),
    "`RandomWhiteBalance()`, `WhiteBalance()`": Arm("white-balance", "auto"),
}
_HALVES = {"`RandomLight()` alone": Arm("light"), "`NormalizeLight()` alone": Arm("none", "light")}
_PAIRS = {"`RandomLight()`, `NormalizeLight()`": "light", OURS: "light-strong"}
_ALL = RIVALS | _HALVES | {name: Arm(augment, "light") for name, augment in _PAIRS.items()}

TRAINED = dict.fromkeys(TASKS, _ALL)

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

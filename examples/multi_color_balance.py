"""The multi-color balance experiment: do photographs of one chart agree after each correction?

    python examples/multi_color_balance.py picture.png DATA/sfu/macbeth_*.tif --space camera
    python examples/multi_color_balance.py picture.png DATA/raw/*_chart.*

Every photograph is taken to XYZ and corrected toward the chart's published colours. The table
gives the mean difference between the patches of each pair of corrected photographs.
"""

import argparse
import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from torchvision.transforms.v2.functional import resize, to_dtype

import torchcc
import torchcc.functional as F
from torchcc.metrics import angular_error, hue_difference

BLUE, GREEN, RED, WHITE = 12, 13, 14, 18
OTHERS = [patch for patch in range(24) if patch not in (BLUE, GREEN, RED, WHITE)]

# Each method's chosen patches.
METHODS = {
    "Input": [],
    "Camera diagonal": [WHITE],
    "XYZ scaling": [WHITE],
    "Bradford": [WHITE],
    "Red, green, blue": [RED, GREEN, BLUE],
    "White, red, green": [WHITE, RED, GREEN],
    "Least squares": list(range(24)),
}
ADAPTATIONS = {"Camera diagonal": "diagonal", "XYZ scaling": "xyz-scaling", "Bradford": "bradford"}


def correct(
    method: str, image: Tensor, colors: Tensor, space: torchcc.ColorSpace, target: Tensor
) -> Tensor:
    """The image in XYZ, given its patches' ``colors`` and their ``target`` XYZ."""
    chosen = METHODS[method]
    if len(chosen) >= 3:
        balance = torchcc.MultiColorBalance(target[chosen], space=space, output_space="xyz")
        return balance(image, source=colors[chosen])
    if chosen:
        image = torchcc.WhiteBalance(
            space=space,
            illuminant=colors[WHITE],
            adaptation=ADAPTATIONS[method],  # type: ignore[arg-type]
        )(image)
    # Photographs differ in exposure too, so each white is brought to the published luminance.
    luminance = colors[WHITE] @ colors.new_tensor(space.luminance)
    return F.convert(image, space, "xyz") * target[WHITE, 1] / luminance


def differences(patches: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The angle and the hue difference of each patch, averaged over all pairs of photographs."""
    first, second = (torch.stack(x) for x in zip(*itertools.combinations(patches, 2), strict=True))
    hue = hue_difference(F.to_lab(first, space="xyz"), F.to_lab(second, space="xyz"))
    return angular_error(first, second).mean(0), hue.mean(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    parser.add_argument("photographs", type=Path, nargs="+")
    parser.add_argument("--space", help="camera, for linear TIFF or PNG files")
    arguments = parser.parse_args()
    if len(arguments.photographs) < 2:
        parser.error("give at least two photographs to compare")

    target = F.chart_colors(space="xyz").double()
    patches: dict[str, list[Tensor]] = {method: [] for method in METHODS}
    rows, calibrated = len(arguments.photographs), None
    figure, axes = plt.subplots(rows, len(METHODS), figsize=(14, 1.6 * rows), layout="constrained")
    for path, panels in zip(arguments.photographs, axes, strict=True):
        file = torchcc.io.read_image(path, space=arguments.space)
        image, space = resize(to_dtype(file.pixels, scale=True), [400]).double(), file.space
        if space.encoded:
            parser.error(f"{path} is not linear; give RAW files, or say --space camera")
        corners = F.find_chart(image, space=space)
        colors = F.sample_chart(image, corners, space=space).colors
        if space.to_xyz is None:  # the first such photograph gives the camera its one matrix
            calibrated = calibrated or torchcc.ColorSpace.from_camera(
                F.multi_color_matrix(target, colors)
            )
            space = calibrated
        for method, panel in zip(METHODS, panels, strict=True):
            xyz = correct(method, image, colors, space, target)
            patches[method].append(F.sample_chart(xyz, corners, space="xyz").colors)
            panel.imshow(F.convert(xyz, "xyz", "srgb").permute(1, 2, 0).numpy())
            panel.set_axis_off()
    for method, panel in zip(METHODS, axes[0], strict=True):
        panel.set_title(method)
    figure.savefig(arguments.picture)
    plt.close(figure)

    print("| Method | Angle: chosen | white | others | Hue: chosen | white | others |")
    print("|---" * 7 + "|")
    gap = 0.0
    for method, chosen in METHODS.items():
        cells = [
            f"{errors[group].mean():.2f}" if group else "-"
            for errors in differences(patches[method])
            for group in (chosen, [WHITE], OTHERS)
        ]
        print("|", " | ".join([method, *cells]), "|")
        if len(chosen) == 3:
            gap = max(gap, float((torch.stack(patches[method]) - target)[:, chosen].abs().max()))
    print(f"\nThree chosen colours differ from their targets by at most {gap:.0e} in XYZ.")


if __name__ == "__main__":
    main()

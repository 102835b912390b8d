"""The figures in docs/results.md: ``python -m benchmarks.spectral DATA [PART ...]``.

DATA holds spectra/, sfu/, charts/, raw/ and patch_centres.json. The parts are memory, reference,
table, skin, chart, photographs, relighting and bases.
"""

import argparse
import itertools
import json
import resource
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

import torchcc
import torchcc.functional as F
from torchcc import Spectra, WienerReflectance
from torchcc.colorimetry.spectra import VISIBLE
from torchcc.colorimetry.tables import colour_science
from torchcc.io import read_image, read_spectra
from torchcc.metrics import ciede2000

NOISE = 0.01
NAMED = ("D65", "A", "FL2", "FL11")
RECOVERIES = ("Otsu 2018", "Mallett 2019", "Smits 1999", "Jakob 2019", "Meng 2015")
SFU_LIGHTS = ("solux-4100", "syl-50MR16Q", "solux-4700+3202")


def errors(estimate: Tensor, truth: Tensor, grid: tuple[float, ...] = VISIBLE) -> Tensor:
    """Mean RMSE, and mean CIEDE2000 under D65."""
    labs = (
        F.to_lab(F.render(Spectra(x, grid), space="xyz"), space="xyz") for x in (estimate, truth)
    )
    return torch.stack(
        [(estimate - truth).square().mean(-1).sqrt().mean(), ciede2000(*labs).mean()]
    )


def cell(error: Tensor) -> str:
    return f"{error[0]:.4f} / {error[1]:5.2f}"


def show(title: str, rows: dict[str, dict[str, str]]) -> None:
    columns = list(next(iter(rows.values())))
    print(f"\n{title:<26}" + "".join(f"{name:>17}" for name in columns))
    for label, row in rows.items():
        print(f"{label:<26}" + "".join(f"{row[name]:>17}" for name in columns), flush=True)


def chips_of(data: Path) -> Tensor:
    return read_spectra(data / "spectra/munsell.csv").resample(VISIBLE).values


def cameras_of(data: Path) -> list[Spectra]:
    paths = [*sorted((data / "spectra/cameras").glob("*.json")), data / "spectra/sony_dxc930.csv"]
    return [read_spectra(path) for path in paths]


def shoot(
    surfaces: Spectra | Tensor, light: str | Spectra, camera: Spectra, noise: float
) -> Tensor:
    values = F.render(surfaces, light, camera)
    return values + noise * torch.randn_like(values)


def memory(data: Path) -> None:
    def peak() -> float:
        size = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return size / (1e9 if sys.platform == "darwin" else 1e9 / 1024)

    before = peak()
    image, mask = torch.rand(3, 4000, 6000), torch.ones(1, 4000, 6000, dtype=torch.bool)
    boxes = [[200 * i, 200 * j, 200 * i + 99, 200 * j + 99] for j in range(4) for i in range(6)]
    for subject in ([[0, 0, 6000, 4000]], mask):
        WienerReflectance().region_spectra(image, subject, regions=boxes)
    used, cube = peak() - before, 31 * 24e6 * 4 / 1e9
    print(f"24 megapixels: {used:.2f} GB above the imports with the image; a cube is {cube:.1f} GB")


def reference(data: Path) -> None:
    table = colour_science().MSDS_CAMERA_SENSITIVITIES["Nikon 5100 (NPL)"]
    camera, chips = Spectra(table.values.T, table.wavelengths).to(torch.float32), chips_of(data)
    layer = WienerReflectance(sensitivities=camera, correction="ratio")
    day, warm = (F.render(chips, light, camera) for light in ("D65", "A"))
    patches = F.render(F.chart_reflectances().resample(VISIBLE), "A", camera)
    estimates = {
        "pseudo-inverse, D65": day @ F.system_matrix("D65", camera).values.pinverse().T,
        "Wiener, D65": layer.color_spectra(day).values,
        "D65 matrix under A": layer.color_spectra(warm).values,
        "the same after the ratio": layer.color_spectra(warm, patches=patches).values,
    }
    rows = {name: {"RMSE": f"{errors(x, chips)[0]:.4f}"} for name, x in estimates.items()}
    show("Nikon 5100, no noise", rows)


def recover(xyz: Tensor, method: str) -> Tensor:
    colour = colour_science()
    shape = colour.SpectralShape(380, 730, 10)
    tables = {
        "cmfs": colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"].copy().align(shape),
        "illuminant": colour.SDS_ILLUMINANTS["D65"].copy().align(shape),
    }
    options = {} if method in ("Mallett 2019", "Smits 1999") else tables
    found = []
    for color in xyz.clamp(min=1e-3).double().numpy():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                spectrum = colour.XYZ_to_sd(color, method, **options)
            except RuntimeError:  # no spectrum has this colour; answer with a gray
                found.append(torch.full((len(VISIBLE),), color[1]))
                continue
        found.append(Spectra(spectrum.values, spectrum.wavelengths).resample(VISIBLE).values)
    return torch.stack([spectrum.float() for spectrum in found])


def table(data: Path) -> None:
    chips, cameras = chips_of(data), cameras_of(data)
    chart = F.chart_reflectances().resample(VISIBLE)
    trial = chips[::32]
    tried = {m: errors(recover(F.render(trial, space="xyz"), m), trial) for m in RECOVERIES}
    show("from exact XYZ", {name: {"RMSE / dE": cell(error)} for name, error in tried.items()})
    best = min(tried, key=lambda name: float(tried[name][0]))

    measured = read_spectra(data / "spectra/lights.csv")
    groups: dict[str, list[str | Spectra]] = {name: [name] for name in NAMED}
    groups[f"{len(measured)} measured"] = [measured[i] for i in range(len(measured))]
    targets, others, chips = F.render(chart, space="xyz"), chips[::2], chips[1::2]
    results: dict[str, dict[str, Tensor]] = defaultdict(dict)
    for label, lights in groups.items():
        torch.manual_seed(0)  # the named lights see the same chips and the same noise
        found, truths = defaultdict(list), []
        for camera in cameras:
            fit = WienerReflectance(sensitivities=camera, noise=NOISE)
            ratio = WienerReflectance(sensitivities=camera, noise=NOISE, correction="ratio")
            munsell = WienerReflectance(others, sensitivities=camera, noise=NOISE)
            for light in lights:
                truth = chips[torch.randperm(len(chips))[: max(1, 50 // len(lights))]]
                seen, patches = (shoot(x, light, camera, NOISE) for x in (truth, chart))
                system = F.system_matrix(light, camera)
                truths.append(truth)
                for name, matrix in {
                    "pseudo-inverse": system.values.pinverse(),
                    "Wiener, light known": F.wiener_matrix(system, chart, noise=NOISE),
                    "Wiener, D65 assumed": fit.matrix(),
                    "corrected by the ratio": ratio.matrix(patches=patches),
                    "corrected by the fit": fit.matrix(patches=patches),
                    "the fit, Munsell prior": munsell.matrix(patches=patches),
                    best: F.multi_color_matrix(patches, targets),
                }.items():
                    found[name].append(seen @ matrix.T)
        for name, parts in found.items():
            estimate = recover(torch.cat(parts), best) if name == best else torch.cat(parts)
            results[name][label] = errors(estimate, torch.cat(truths))
    rows = {name: {k: cell(v) for k, v in row.items()} for name, row in results.items()}
    show(f"{len(cameras)} cameras, RMSE / dE", rows)
    corrected = {name: row for name, row in results.items() if name.startswith("corrected")}
    show(
        "over its D65 error",
        {
            name: {k: cell(row[k] / row["D65"]) for k in NAMED[1:]}
            for name, row in corrected.items()
        },
    )


def skin(data: Path) -> None:
    grid = VISIBLE[2:]
    cheeks = read_spectra(data / "spectra/skin.csv").resample(grid)
    chart, half = F.chart_reflectances().resample(grid), len(cheeks) // 2
    folds = [(cheeks[:half], cheeks[half:]), (cheeks[half:], cheeks[:half])]
    rows: dict[str, dict[str, str]] = defaultdict(dict)
    for noise, charted, name in itertools.product((0.0, NOISE), (False, True), ("chart", "skin")):
        torch.manual_seed(0)
        light, found = "FL11" if charted else "D65", []
        for camera, (train, test) in itertools.product(cameras_of(data), folds):
            layer = WienerReflectance(
                train if name == "skin" else None,
                sensitivities=camera,
                wavelengths=grid,
                noise=noise,
            )
            patches = shoot(chart, light, camera, noise) if charted else None
            estimate = layer.color_spectra(shoot(test, light, camera, noise), patches=patches)
            found.append(errors(estimate.values, test.values, grid))
        label = f"{'FL11 by the fit' if charted else 'D65 known'}, noise {noise:.0%}"
        rows[label][f"{name} prior"] = cell(torch.stack(found).mean(0))
    show("held-out cheeks", rows)


def chart(data: Path) -> None:
    known = F.chart_reflectances().resample(VISIBLE)
    centers, colors = json.loads((data / "patch_centres.json").read_text()), []
    for light in SFU_LIGHTS:
        name = f"sfu/macbeth_{light}.tif"
        boxes = [[x - 15, y - 15, x + 15, y + 15] for x, y in centers[name]["centres_xy"]]
        colors.append(F.region_colors(read_image(data / name).pixels, boxes, space="camera"))
    seen = torch.stack(colors)
    camera = read_spectra(data / "spectra/sony_dxc930.csv")
    dark = torch.tensor([(i + i // 6) % 2 == 0 for i in range(24)])  # a checkerboard

    found: dict[str, Tensor] = defaultdict(lambda: torch.zeros(3, 24, len(VISIBLE)))
    for train in (dark, ~dark):
        fit = WienerReflectance(chart=known[train], space="camera")
        ratio = WienerReflectance(chart=known[train], sensitivities=camera, correction="ratio")
        for name, matrix in {
            "first light's fit": fit.matrix(patches=seen[0, train]),
            "sensitivities, D65": ratio.matrix(),
            "each image's ratio": ratio.matrix(patches=seen[:, train]),
            "each image's fit": fit.matrix(patches=seen[:, train]),
        }.items():
            found[name][:, ~train] = seen[:, ~train] @ matrix.mT
    rows = {}
    for name, spectra in found.items():
        pairs = [errors(a, b) for a, b in itertools.combinations(spectra, 2)]
        rows[name] = {
            light: cell(errors(spectra[i], known.values)) for i, light in enumerate(SFU_LIGHTS)
        }
        rows[name]["between lights"] = cell(torch.stack(pairs).mean(0))
    show("held-out patches", rows)


def photographs(data: Path) -> None:
    """Each patch of a real chart, estimated from the others by ``measure_reflectance``."""
    rows = {}
    for name, pattern, space in [
        ("JPEG", "charts/*.jpg", None),
        ("RAW", "raw/*_chart.*", None),
        ("linear TIFF", "sfu/macbeth_*", "camera"),
    ]:
        found = []
        for path in sorted(data.glob(pattern)):
            held_out = torchcc.measure_reflectance(read_image(path, space=space)).held_out
            assert held_out is not None
            found.append(held_out.nanmean(0))
        each = torch.stack(found)
        rows[f"{len(each)} {name}"] = {
            "mean": cell(each.mean(0)),
            "best": cell(each[each[:, 1].argmin()]),
            "worst": cell(each[each[:, 1].argmax()]),
        }
    show("each patch held out", rows)


def relighting(data: Path) -> None:
    chips, white = chips_of(data), torch.ones(len(VISIBLE))
    before = F.render(chips, space="xyz")
    rows: dict[str, dict[str, str]] = defaultdict(dict)
    for light in ("FL11", "A"):
        source, target = (F.render(white, name, space="xyz") for name in ("D65", light))
        truth = F.to_lab(F.render(chips, light, space="xyz"), space="xyz", white=target)
        matrix, offset = F.relighting_map("D65", light, space="xyz")
        augmented = torchcc.RandomSpectralLight(light, space="xyz")(before.T.unsqueeze(-1))
        for name, xyz in {
            "Bradford": before @ F.adaptation_matrix(source, target).T,
            "linear model": before @ matrix.T + offset,
            "RandomSpectralLight": augmented.squeeze(-1).T,
        }.items():
            error = ciede2000(F.to_lab(xyz, space="xyz", white=target), truth).mean()
            rows[name][f"D65 to {light}"] = f"{error:.2f}"
    show("Munsell chips, dE", rows)


def bases(data: Path) -> None:
    """The survey's test: colours that match under D50, through each basis, under 9300 K."""
    colour, chips = colour_science(), chips_of(data)
    cie = colour.quality.cfi2017.load_TCS_CIE2017(colour.SpectralShape(380, 780, 5))
    vivid = colour.quality.SDS_VS["NIST CQS 9.0"].values()
    surfaces = {
        "ColorChecker": F.chart_reflectances().resample(VISIBLE).values,
        "Munsell": chips,
        "CIE 224": torch.tensor(cie[list(VISIBLE)].T).float(),
        "NIST CQS": torch.stack([torch.tensor(one[list(VISIBLE)]).float() for one in vivid]),
    }
    colors, sky = F.render(chips[::4], "D50", space="xyz"), F.daylight_spectrum(9300.0)
    found = {}
    for name, values in surfaces.items():
        basis = F.reflectance_basis(values)
        matrix, offset = F.relighting_map("D50", sky, basis=basis, space="xyz")
        found[name] = colors @ matrix.T + offset
    others = found | {"the chips": F.render(chips[::4], sky, space="xyz")}
    rows: dict[str, dict[str, str]] = defaultdict(dict)
    for (name, ours), (other, theirs) in itertools.product(found.items(), others.items()):
        distance = 100 * (ours - theirs).norm(dim=-1)
        rows[name][other] = f"{distance.mean():.2f} / {distance.max():.2f}"
    show(f"{len(colors)} colours, mean / max", rows)


def main() -> None:
    # Memory comes first: a process's peak never falls.
    every: tuple[Callable[[Path], None], ...]
    every = (memory, reference, table, skin, chart, photographs, relighting, bases)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {part.__name__ for part in every}:
        parser.error(f"no part is named {', '.join(sorted(unknown))}")
    for part in every:
        if not arguments.parts or part.__name__ in arguments.parts:
            part(arguments.data)


if __name__ == "__main__":
    main()

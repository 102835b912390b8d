from functools import partial

import torch

import torchcc
import torchcc.functional as F
from tests.contract.table import Row, colors

# A coarse grid keeps the generic tests quick.
GRID = (400.0, 460.0, 520.0, 580.0, 640.0, 700.0)
BOXES = torch.tensor([[7 * i, 5 * j, 7 * i + 6.5, 5 * j + 4.5] for i in range(4) for j in range(2)])
CHART = 0.1 + 0.8 * torch.rand(8, 6, generator=torch.Generator().manual_seed(0))
CAMERA = torch.tensor([[0, 0, 1, 4, 5, 1.0], [0, 2, 5, 3, 1, 0], [3, 5, 2, 0, 0, 0]])


def spectra(*shape):
    return 0.1 + 0.8 * torch.rand(3, *shape, len(GRID))


def on_grid(values):
    return torchcc.Spectra(values, GRID)


def kelvin():
    return (torch.tensor([4500.0, 6000.0, 9000.0]),)


def values(covers, call, inputs, variant=""):
    return Row(covers, lambda: call, "values", inputs, variant=variant)


def wiener(variant, inputs=tuple, keywords=(), **options):
    make = partial(torchcc.WienerReflectance, wavelengths=GRID, **options)
    return Row(torchcc.WienerReflectance, make, "measure", inputs, keywords, variant)


ROWS = [
    values(F.planck_spectrum, lambda t: F.planck_spectrum(t).values, kelvin),
    values(F.daylight_spectrum, lambda t: F.daylight_spectrum(t).values, kelvin),
    values(
        F.system_matrix,
        lambda light: F.system_matrix(light, wavelengths=GRID).values,
        lambda: (spectra(),),
    ),
    values(
        F.render,
        lambda r, light, camera: F.render(on_grid(r), light, camera),
        lambda: (spectra(5), spectra(), spectra(4)),
    ),
    values(
        F.render_image,
        lambda cube, light: F.render_image(cube, light, CAMERA, wavelengths=GRID),
        lambda: (spectra(4, 5).movedim(-1, 1), spectra()),
    ),
    values(
        F.wiener_matrix,
        lambda system, prior, noise: F.wiener_matrix(system, prior, noise=noise),
        lambda: (spectra(3), spectra(9), 0.1 * colors()),
    ),
    values(
        F.wiener_fit,
        lambda seen, known, weights: F.wiener_fit(seen, known, weights=weights),
        lambda: (colors(6), spectra(6), spectra()),
    ),
    values(F.chart_correction, F.chart_correction, lambda: (spectra(4), spectra(4))),
    values(F.broadband_patches, F.broadband_patches, lambda: (spectra(9),)),
    values(
        F.recover_light,
        lambda seen, known: F.recover_light(on_grid(seen), known).values,
        lambda: (spectra(4), spectra(4)),
        "radiance",
    ),
    values(
        F.recover_light,
        lambda seen: F.recover_light(seen, CHART, CAMERA, wavelengths=GRID).values,
        lambda: (colors(8),),
        "camera",
    ),
    values(
        F.reflectance_basis,
        lambda r: F.reflectance_basis(on_grid(r)).values,
        lambda: (spectra(12) * torch.linspace(0.2, 1.0, 6),),
    ),
    values(
        F.relighting_map,
        lambda a, b, strength: tuple(
            F.relighting_map(
                a, b, basis=on_grid(CHART[:4]), sensitivities=CAMERA, strength=strength
            )
        ),
        lambda: (1 + spectra(), 1 + spectra(), torch.rand(3)),
    ),
    wiener("default", bounded=True),
    wiener("fit", lambda: (BOXES.repeat(3, 1, 1) + 0.2,), ["regions"], chart=CHART, noise=0.01),
    wiener("prior", lambda: (colors(8),), ["patches"], chart=CHART, prior=CHART**2),
    wiener("ratio", lambda: (colors(8),), ["patches"], chart=CHART, correction="ratio"),
    Row(torchcc.RandomSpectralLight, torchcc.RandomSpectralLight, "image", random=True),
    Row(
        torchcc.WhiteBalance,
        partial(torchcc.WhiteBalance, "gray-world", adaptation="linear-model", strength=0.8),
        "image",
        variant="linear-model",
    ),
]

NOT_OPERATIONS = {
    "Spectra": "tests/colorimetry/test_spectra.py",
    "chart_reflectances": "tests/colorimetry/test_spectra.py",
    "light_spectrum": "tests/colorimetry/test_spectra.py",
}

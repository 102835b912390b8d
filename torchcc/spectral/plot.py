"""Named reflectances, as text and as a plot."""

from pathlib import Path

from torchcc.colorimetry.lab import to_lab
from torchcc.colorimetry.spectra import Spectra
from torchcc.io.atomic import open_atomic
from torchcc.spectral.rendering import render


def lab_labels(spectra: Spectra) -> list[str]:
    """Each spectrum's name, with its CIELAB under D65."""
    labs = to_lab(render(spectra, "D65", space="xyz"), space="xyz").tolist()
    return [
        f"{name}: L* {lightness:.1f}  a* {a:.1f}  b* {b:.1f}"
        for name, (lightness, a, b) in zip(spectra.names, labs, strict=True)
    ]


def plot_spectra(path: Path, spectra: Spectra, labels: list[str]) -> None:
    """Write a plot, in the format of its suffix."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(
        spectra.wavelengths, spectra.values.T.numpy(), label=labels if labels[1:] else labels[0]
    )
    axes.set(xlabel="wavelength (nm)", ylabel="estimated reflectance")
    axes.set_ylim(min(0.0, float(spectra.values.min())), max(1.0, float(spectra.values.max())))
    axes.margins(x=0)
    axes.grid(alpha=0.3)
    axes.legend(title="CIELAB under D65")
    path.parent.mkdir(parents=True, exist_ok=True)
    with open_atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)

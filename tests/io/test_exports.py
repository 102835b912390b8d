"""Spectrometers' exports, written here in each program's layout from a known reflectance."""

import numpy as np
import pytest

from torchcc.io import read_spectra

NM = np.round(np.arange(351.25, 1100, 7.37), 2)
TRUTH = np.round(0.3 + 0.2 * np.sin(NM / 60), 4)
PERCENT = np.where(NM < 360, 2400.0, 100 * TRUTH)  # the detector's first pixels are noise
DARK, WHITE = 900 + 0 * NM, 20900 + 0 * NM
SAMPLE = DARK + PERCENT / 100 * (WHITE - DARK)


def rows(*columns, separator="\t", style="{:.3f}", mark="."):
    lines = (separator.join(map(style.format, row)) for row in zip(*columns, strict=True))
    return "".join(line.replace(".", mark) + "\n" for line in lines)


def ocean(body, top="SpectraSuite Data File", begin="Begin Spectral Data", end="End Spectral Data"):
    settings = f'{top}\n{"+" * 36}\nDate: Mon Jan 14 17:36:35 GMT 2008\nUser: "a, b; c\n400 500\n'
    return f"{settings}>>>>>{begin}<<<<<\n{body}" + (f">>>>>{end}<<<<<\n" if end else "")


def avantes(names, units, *columns, separator=";", mark="."):
    settings = "512\nIntegration time [ms]:   6,00\nAveraging Nr. [scans]: 79\nName: 12U1\0\0\0\n"
    header = "".join(
        separator.join(f"{x:9}" for x in row.split(";")) + "\n" for row in (names, units)
    )
    return f"{settings}{header}\n{rows(NM, *columns, separator=separator, mark=mark)}\n"


def jcamp(mark, **blocks):
    text = "##TITLE= EXPORTED SPECTRUM\n##DATA TYPE= LINK\n"
    for name, values in blocks.items():
        text += f"##TITLE= EXPORTED SPECTRA: {name.upper()} SPECTRUM\n##JCAMP-DX= 5 $$note\n"
        text += "##XUNITS= NANOMETERS\n##YUNITS= Transmission (%)\n##XYPOINTS= (XY..XY)\n"
        text += rows(NM, values, separator=", ", mark=mark) + "##END=\n"
    return text + "##END=   $$end of all blocks\n"


COUNTS = "[nm];[counts];[counts];[counts]"
PLAIN = rows(NM, PERCENT)
EXPORTS = {
    "bare": PLAIN,
    "spectrasuite": ocean(PLAIN),
    "spanish in a code page": ocean(
        rows(NM, PERCENT, mark=","), "Corrección: Sí", "Comienza Data Espectral", "Fin de Data"
    ).encode("cp1252"),
    "japanese": ocean(PLAIN, "表示データ", "開始", "終了").encode("shift_jis"),
    "arabic digits": ocean(PLAIN.translate(str.maketrans("0123456789.", "٠١٢٣٤٥٦٧٨٩\u066b"))),
    "oceanview": ocean(
        "".join(f"{nm / 100:.4f}E2\t{x:.3f}E0\r\n" for nm, x in zip(NM, PERCENT, strict=True)),
        "Data from a.txt Node\n\r",
        end="",
    ),
    "oceanview series": ocean(
        "\t\t" + rows(*NM[:, None]) + "10:15:02.120\t1700000102120\t" + rows(*PERCENT[:, None]),
        end="",
    ),
    "jaz": ocean("W\tD\tR\tS\tP\n" + rows(NM, DARK, WHITE, SAMPLE, PERCENT, mark=",")),
    "jcamp": jcamp(".", processed=PERCENT),
    "jcamp counts": jcamp(".", processed=SAMPLE, dark=DARK, reference=WHITE),
    "jcamp commas": jcamp(",", processed=SAMPLE, dark=DARK, reference=WHITE),
    "avasoft 7": avantes("Wave;Transmittance", "[nm];[% transmittance]", PERCENT),
    "avasoft 7 counts": avantes(
        "Wave;Dark;Ref;Sample;Transmittance",
        COUNTS + ";[% transmittance]",
        *(DARK, WHITE, SAMPLE, PERCENT),
        mark=",",
    ),
    "avasoft 8 spaces": avantes(
        "Wave;Sample;Dark;Reference;Reflectance",
        COUNTS + ";[% reflectance]",
        *(SAMPLE, DARK, WHITE, PERCENT),
        separator=" ",
    ),
    "avasoft in german": avantes(
        "Welle;Probe;Dunkel;Referenz;Reflexionsgrad",
        "[nm];[Zähler];[Zähler];[Zähler];[%]",
        *(SAMPLE, DARK, WHITE, PERCENT),
        mark=",",
    ).encode("cp1252"),
    "avasoft sheet": "Filename-->,a.RFL8\nMode/Unit-->,Reflectance[%]\nInt.time[ms]-->,100\n"
    + "Wavelength[nm],7\n"
    + rows(NM, PERCENT, separator=","),
    "counts without a preamble": "nm,Dark,Reference,Sample,Reflectance\n"
    + rows(NM, DARK, WHITE, SAMPLE, PERCENT, separator=","),
    "other preamble and closing lines": "Time (ms): 43\nAvg1: 10.0\n"
    + rows(NM, PERCENT, separator=" ")
    + "End of the data\n\x1a",
}


def read(tmp_path, content):
    path = tmp_path / "export.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_spectra(path)


@pytest.mark.parametrize("name", EXPORTS)
def test_every_export_gives_the_reflectance_alone(tmp_path, name):
    spectra = read(tmp_path, EXPORTS[name])
    np.testing.assert_allclose(spectra.wavelengths, NM)
    np.testing.assert_allclose(spectra.values, [PERCENT / 100], atol=1e-6)


def test_irradiance_keeps_its_scale_and_counts_keep_their_names(tmp_path):
    names, units = "Wave;Dark;Ref;Sample;Absolute Irradiance;Photon Counts", "[µWatt/cm²/nm];[µMol]"
    text = avantes(names, f"{COUNTS};{units}", DARK, WHITE, SAMPLE, PERCENT, TRUTH)
    np.testing.assert_allclose(read(tmp_path, text.encode("cp1252")).values, [PERCENT], rtol=1e-6)
    scope = read(
        tmp_path, avantes("Wave;Sample;Dark;Reference;Scope", COUNTS, PERCENT, DARK, WHITE)
    )
    np.testing.assert_allclose(scope["Sample"].values, PERCENT, rtol=1e-6)


def test_dead_pixels_beyond_the_visible_range_are_left_out(tmp_path):
    spectra = read(tmp_path, ocean("340.00\tNaN\n341.00\t\ufffd\n342.00\t-∞\n" + PLAIN))
    np.testing.assert_allclose(spectra.wavelengths, NM)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ocean(PLAIN.replace("358.620\t", "358.620\t1\t")), "line 8: expected 2 values, got 3"),
        (ocean(PLAIN) * 2, "a second export starts here"),
        (ocean(""), "got none"),
        (avantes("Wave;Scope", "[nm];[counts]", SAMPLE).replace("351.250", "x"), "line 8.*'x'"),
        (jcamp(".", processed=PERCENT).replace("(XY..XY)", "(X++(Y..Y))"), "pairs"),
        (jcamp(".", processed=PERCENT)[:900], "cut short"),
        (jcamp(".", processed=SAMPLE, dark=DARK, reference=DARK), "reference equals the dark"),
        (b"AVS82" + SAMPLE.astype("<f4").tobytes() + bytes(range(256)) * 2, "binary file"),
    ],
    ids=range(8),
)
def test_a_damaged_export_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("name", "at_550"),
    [
        ("spectrasuite.txt", 0.087),
        ("spectrasuite_comma.txt", 0.105),
        ("avasoft8.txt", 0.081),
        ("avantes.ttt", 0.099),
        ("bare_percent.txt", 0.187),
        ("oceanview.txt", 0.0536),
    ],
)
def test_public_exports(shared, name, at_550):
    spectra = read_spectra(shared / "spectra/exports" / name)
    assert spectra.resample([550]).values.tolist() == [[pytest.approx(at_550, abs=1e-3)]]


def test_spectra_vista_gives_the_reflectance_without_the_detectors_overlap(tmp_path):
    rows = "400 50 5 10.0\n700 50 10 20.0\n1000 9 3 33.3\n990 8 4 50.0\n1010 8 4 50.0\n"
    spectra = read(tmp_path, "/*** Spectra Vista SIG Data ***/\nname= a.sig\ndata= \n" + rows)
    assert spectra.wavelengths == (400, 700, 1000, 1010)
    np.testing.assert_allclose(spectra.values, [[0.1, 0.2, 0.333, 0.5]], rtol=1e-6)


def test_counts_stay_counts_beside_a_percentage(tmp_path):
    header = "Version: 2.2\nData:\nWvl\tNorm. DN (Ref.)\tRad. (Target)\tReflect. %\n"
    spectra = read(tmp_path, header + "400\t50\t5\t10\n700\t60\t12\t20\n")
    np.testing.assert_allclose(spectra.values, [[50, 60], [5, 12], [0.1, 0.2]], rtol=1e-6)


def test_real_field_spectra(shared):
    counts, leaf = (
        read_spectra(shared / "spectra/exports" / x) for x in ("counts.sed", "svc_leaf.sig")
    )
    np.testing.assert_allclose(counts.resample([550]).values[:, 0], [417.6, 107.6], atol=0.05)
    assert leaf.resample([550]).values.item() == pytest.approx(0.085, abs=0.001)

import json

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchcc.io import read_spectra

VALUES = torch.tensor([[0.125, 0.25, 0.5], [0.75, 0.5, 0.0625]])
NAMED = {
    "columns": "wavelength,leaf,sky\n400,0.125,0.75\n550,0.25,0.5\n700,0.5,0.0625\n",
    "falling": "nm\tleaf\tsky\n700\t0.5\t0.0625\n550\t0.25\t0.5\n400\t0.125\t0.75\n",
    "last": "leaf,sky,Wavelength (nm)\n0.125,0.75,400\n0.25,0.5,550\n0.5,0.0625,700\n",
    "pandas": ",nm,leaf,sky\n0,400,0.125,0.75\n1,550,0.25,0.5\n2,700,0.5,0.0625\n",
    "percent": "Samples\nλ;leaf;sky\n400;12,5;75\n550;25;50\n700;50;6,25\n",
    "signs": "nm,leaf,sky\n400,12.5%,75%\n550,25%,50%\n700,50%,6.25%\n",
    "units": "band,leaf,sky\n400 nm,0.125,0.75\n550 nm,0.25,0.5\n700 nm,0.5,0.0625\n",
    "rows": "wavelength,400,550,700\nleaf,0.125,0.25,0.5\nsky,0.75,0.5,0.0625\n",
    "corner": ",400.0,550.0,700.0\nleaf,0.125,0.25,0.5\nsky,0.75,0.5,0.0625\n",
    "instrument": "id,name,L*,R400,R550,R700\n401,leaf,57,12.5,25,50\n402,sky,76,75,50,6.25\n",
}
BARE = {
    "columns": "4.0e+02 0.125 0.75\n5.5e+02 0.25 0.5\n7.0e+02 0.5 0.0625\n",
    "rows": "400,550,700\n0.125,0.25,0.5\n0.75,0.5,0.0625\n",
}


def rawtoaces(version="1.0.0", **changes):
    data = {"400": [0.125, 0.75], "550": [0.25, 0.5], "700": [0.5, 0.0625], **changes}
    content = {"index": {"main": ["leaf", "sky"]}, "data": {"main": data}}
    return json.dumps({"header": {"schema_version": version}, "spectral_data": content})


def read(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "spectra.txt"
    path.write_text(text, encoding)
    return read_spectra(path, **options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [*NAMED.values(), rawtoaces(), *BARE.values()])
def test_every_form_gives_the_same_spectra(tmp_path, text, encoding):
    spectra = read(tmp_path, text, encoding)
    assert spectra.wavelengths == (400, 550, 700)
    assert spectra.names == (() if text in BARE.values() else ("leaf", "sky"))
    assert_close(spectra.values, VALUES)


def test_percent_can_be_declared_or_refused(tmp_path):
    assert read(tmp_path, "nm,coal (%)\n400,1\n700,1.5\n").values.max() == pytest.approx(0.015)
    assert read(tmp_path, "nm,a\n400,1\n700,1.5\n", percent=True).values.max() < 0.02
    assert read(tmp_path, "nm,lamp\n400,10\n700,90\n", percent=False).values.max() == 90


def test_columns_named_by_number_are_not_wavelengths(tmp_path):
    spectra = read(tmp_path, "nm,450,650\n400,1,0\n550,0.5,0.5\n700,0,1\n")
    assert (spectra.wavelengths, spectra.names) == ((400, 550, 700), ("450", "650"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("um,a\n0.4,0.1\n0.7,0.2\n", "nanometres.*0.4, 0.7"),
        ("nm,a\n400,0.1\n400,0.2\n500,0.3\n", "400 nm appears twice"),
        ("nm,a\n400,0.1\n500,n/a\n", "line 3"),
        ("nm,a,nm,b\n400,0.1,410,0.2\n500,0.1,510,0.2\n", "second column of wavelengths"),
        ("name,400,5OO,600\na,0.1,0.2,0.3\n", "'5OO'"),
        ("name,NaN,500,600\na,0.1,0.2,0.3\n", "column 2 is headed 'NaN'"),
        (rawtoaces("2.0.0"), "schema 1.x or older; got 2.0.0"),
        (rawtoaces(**{"550": [0.1, None]}), "550 nm"),
        (rawtoaces()[:-5], "expected rawtoaces JSON"),
        ('{"images": []}', "spectral_data"),
    ],
)
def test_errors_name_the_cause(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_public_files(shared):
    for name in ("skin", "lights", "sony_dxc930"):
        path = shared / "spectra" / f"{name}.csv"
        truth, spectra = np.loadtxt(path, delimiter=",", skiprows=1), read_spectra(path)
        assert spectra.wavelengths == tuple(truth[:, 0])
        np.testing.assert_allclose(spectra.values, truth[:, 1:].T, rtol=1e-6)
    cameras = [read_spectra(path) for path in (shared / "spectra/cameras").glob("*.json")]
    assert {(camera.names, camera.values.shape) for camera in cameras} == {(tuple("RGB"), (3, 81))}

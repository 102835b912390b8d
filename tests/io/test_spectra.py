import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchcc.io import read_spectra

VALUES = torch.tensor([[0.125, 0.25, 0.5], [0.75, 0.5, 0.0625]])


def cgats(fields, rows, keywords=""):
    head = (
        f'CGATS.17\nCREATED "May 1" # noon\n{keywords}BEGIN_DATA_FORMAT\n{fields}\nEND_DATA_FORMAT'
    )
    return f"{head}\nNUMBER_OF_SETS 2\nBEGIN_DATA\n{rows}\nEND_DATA\n"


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
    "indices": "name,R457,dE2000,400nm,550 nm,700nm\nleaf,9,1,12.5,25,50\nsky,9,1,75,50,6.25\n",
    "brightness": "name,R400,R550,R700,R457,Gloss (%)\n"
    "leaf,0.125,0.25,0.5,20,3\nsky,0.75,0.5,0.0625,60,4\n",
    "mixed units": "nm,leaf,sky\n[nm],[%],[-]\n400,12.5,0.75\n550,25,0.5\n700,50,0.0625\n",
    "missing ends": "nm,leaf,sky\n350,-1.23e34,0.1\n360,0.1,-999\n400,0.125,0.75\n550,0.25,0.5\n"
    "700,0.5,0.0625\n900,NaN,\n",
    "i1profiler": cgats(
        "SAMPLE_ID SAMPLE_NAME RGB_R SPECTRAL_NM400 SPECTRAL_NM550 SPECTRAL_NM700",
        "1\tleaf\t255\t0,125\t0,25\t0,5\n2\tsky\t0\t0,75\t0,5\t0,0625",
    ),
    "argyll": cgats(
        "SAMPLE_ID SAMPLE_LOC\nSPEC_400 SPEC_550 SPEC_700",
        '1 "leaf" 12.5\n25 50\n2 "sky" 75\n50 6.25 # wrapped',
        'SPECTRAL_START_NM "400"\nSPECTRAL_END_NM "700"\nSPECTRAL_NORM "100"\n',
    )
    + cgats("RGB_I RGB_R", "0 0\n1 1"),
    "colord": cgats(
        "SAMPLE_ID SPEC_400000 SPEC_550000 SPEC_700000",
        "leaf 0.125 0.25 0.5\nsky 0.75 0.5 0.0625",
        "SPECTRAL_START_NM 400\nSPECTRAL_END_NM 700\n",
    ),
    "cgats pairs": cgats(
        "SAMPLE_NAME" + " SPECTRAL_NM SPECTRAL_PCT" * 3,
        "leaf 400 12.5 550 25 700 50\nsky 400 75 550 50 700 6.25",
    ),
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


def table(values, nm=range(380, 781, 10), header="nm,a"):
    return header + "\n" + "".join(f"{at},{x:g}\n" for at, x in zip(nm, values, strict=True))


@given(st.integers(0, 40), st.integers(12, 320), st.floats(0.02, 0.95), st.sampled_from([1, 100]))
def test_one_wild_value_does_not_decide_the_scale(tmp_path_factory, at, wild, level, scale):
    truth = level * np.linspace(0.8, 1.0, 41)
    truth[at] = wild / 8  # never a code for a missing value, as 999.9 would be
    spectra = read(tmp_path_factory.mktemp("scale"), table(scale * truth))
    np.testing.assert_allclose(spectra.values[0], truth, rtol=1e-5)


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize(
    ("level", "peak", "center", "width"),
    [(0.001, 0.8, 545, 8), (0.01, 0.6, 780, 40), (0.3, 2.1, 600, 30), (0.9, 0.4, 440, 30)],
    ids=["narrow filter", "black that reflects infrared", "fluorescent", "brightened paper"],
)
def test_the_scale_of_unusual_surfaces(tmp_path, scale, level, peak, center, width):
    truth = level + peak * np.exp(-np.square((np.arange(380, 781, 10) - center) / width))
    np.testing.assert_allclose(read(tmp_path, table(scale * truth)).values[0], truth, rtol=1e-5)


def test_lights_and_names_with_percent_signs_keep_their_scale(tmp_path, colour):
    d65 = colour.SDS_ILLUMINANTS["D65"]
    assert read(tmp_path, table(d65.values, d65.wavelengths)).resample([560]).values == 100
    assert read(tmp_path, table([50] * 41, header="nm,lamp [W/m2/nm]")).values.max() == 50
    assert read(tmp_path, table([0.25] * 41, header="nm,gray (25%)")).values.max() == 0.25


@pytest.mark.parametrize("code", ["-999", "-9999.0", "-99", "-1", "-1.23e34", "9.97e36", "9999"])
def test_a_code_for_a_missing_value_is_no_reflectance(tmp_path, code):
    text = table(np.linspace(0.1, 0.5, 41))
    with pytest.raises(ValueError, match=r"line 19.*missing value at 550 nm"):
        read(tmp_path, text.replace("550,0.27", f"550,{code}"))
    spectra = read(tmp_path, text.replace("380,0.1", f"380,{code}"))
    np.testing.assert_allclose(spectra.values[0], np.linspace(0.11, 0.5, 40), rtol=1e-6)


def test_counts_may_be_what_codes_are(tmp_path):
    counts = [-120, -99, -1, 999, 4000]
    assert read(tmp_path, table(counts, range(400, 701, 75))).values.tolist() == [counts]


def test_r457_is_a_wavelength_in_a_series_by_one_nanometre(tmp_path):
    assert read(tmp_path, "n,R456,R457,R458,R459\na,0,0,0,0\n").wavelengths == (456, 457, 458, 459)


def test_wavelengths_with_decimal_commas_settle_those_of_the_values(tmp_path):
    values = read(tmp_path, "400,125;12,500\n700,250;50,000\n").values
    assert values.tolist() == [[0.125, 0.5]]


def test_cgats_keywords_give_the_wavelengths_that_names_round(tmp_path):
    keywords = "SPECTRAL_START_NM 400\nSPECTRAL_END_NM 410\nSPECTRAL_NORM 100\n"
    spectra = read(tmp_path, cgats("SPEC_400 SPEC_403 SPEC_407 SPEC_410", "1 1 1 1", keywords))
    assert spectra.wavelengths == pytest.approx(np.linspace(400, 410, 4), abs=1e-3)
    assert spectra.values.max() == pytest.approx(0.01)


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
        ("name,L,R457,dE2000\na,50,80,1.5\n", "two or more wavelengths"),
        ("nm,a\n400,0.1\n500,0.2\n600,0.3\nR457,0.2\n", "line 5.*'R457' is not a wavelength"),
        ("n,R400,R700,T400,T700\na,1,1,0,0\n", "one series.*'R400' and at 'T400'"),
        ("nm;lamp\n400;1.510\n550;2.740\n700;933\n", "line 2.*decimals or thousands"),
        (NAMED["colord"].removesuffix("END_DATA\n"), "no END_DATA"),
        (NAMED["colord"].replace(" 0.25", ""), "line 10: expected 4 values, got 3"),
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


def test_a_column_with_no_unit_beside_percentages_is_one_too(tmp_path):
    spectra = read(tmp_path, "nm,paper (%),coal\n400,80,0.9\n550,85,1.1\n700,90,1.5\n")
    np.testing.assert_allclose(spectra.values[1], [0.009, 0.011, 0.015], rtol=1e-6)

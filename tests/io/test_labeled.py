import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from torchcc import ColorSpace
from torchcc.io import read_labeled

HEADER = "camera,rx,ry,rz,gx,gy,gz,bx,by,bz\n"
MATRIX = "0.6,-0.1,-0.1,-0.4,1.2,0.2,-0.1,0.2,0.6"
SPACE = ColorSpace.from_camera(np.array(MATRIX.split(","), float).reshape(3, 3))


@pytest.fixture
def table(tmp_path):
    (tmp_path / "set" / "images").mkdir(parents=True)
    for name in ("a.png", "b.jpg"):
        Image.new("RGB", (4, 3), (90, 120, 60)).save(tmp_path / "set" / "images" / name)

    def write(text, encoding="utf-8"):
        path = tmp_path / "set" / "illuminants.csv"
        path.write_text(text, encoding=encoding)
        return path

    return write


def test_files_without_a_matrix_mean_what_data_sets_mean(table):
    path = table("image,r,g,b\nimages/a.png,2,2,1\nimages/b.jpg,0,300,400\n")
    labeled = read_labeled(path.parent)
    assert_close(labeled.illuminants, torch.tensor([[2 / 3, 2 / 3, 1 / 3], [0, 0.6, 0.8]]))
    assert [labeled.read(i).space.name for i in range(len(labeled))] == ["camera", "srgb"]
    assert read_labeled(path, space="linear").read(1).space.name == "linear"


def test_matrices_come_from_a_nearby_table_a_given_one_or_the_table_itself(table, tmp_path):
    (tmp_path / "cameras.csv").write_text(f"{HEADER}Maker X-1,{MATRIX}\n")
    path = table("image,r,g,b,camera\nimages/a.png,1,1,1,maker x1\nimages/a.png,1,1,1,Other\n")
    with pytest.warns(UserWarning, match="cameras.csv has no row for the camera 'Other', so"):
        labeled = read_labeled(path)
    assert labeled.spaces == (SPACE, None)
    assert labeled.read(0).space == SPACE
    with pytest.raises(ValueError, match=r"line 3.*'Other' has no matrix"):
        read_labeled(path, cameras=tmp_path / "cameras.csv")
    path = table("image,r,g,b\nimages/a.png,1,1,1\n")
    assert read_labeled(path, cameras=tmp_path / "cameras.csv").spaces == (SPACE,)
    path = table(f"image,r,g,b,{HEADER}images/a.png,1,1,1,Other,{MATRIX}\n")
    assert read_labeled(path).spaces == (SPACE,)


def test_a_spreadsheet_from_windows_reads_the_same(table):
    path = table("My lights\nFile;Blue;Green;Red\nimages\\a.png;0,25;0,5;0,5\n", "utf-16")
    labeled = read_labeled(path)
    assert labeled.paths[0].name == "a.png"
    assert_close(labeled.illuminants, torch.tensor([[2 / 3, 2 / 3, 1 / 3]]))


@pytest.mark.parametrize("light", ["1.510;1;2.740", "123.456;255;98.765", "1510;2740;999"])
def test_plain_decimals_are_not_taken_for_thousands(table, light):
    truth = torch.tensor([float(x) for x in light.split(";")])
    labeled = read_labeled(table(f"image;r;g;b\nimages/a.png;{light}"))
    assert_close(labeled.illuminants[0], truth / truth.norm())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image,r,g,b\nimages/c.png,1,1,1", "line 2.*is not a file"),
        ("image,r,g,b\nimages/a.png,1,-1,1", "column 'g'.*negative"),
        ("image;r;g;b\nimages/a.png;1.510;2.740;933", "thousands.*write 1510 or 1.5100"),
        ("image;r;g;b\nimages/a.png;0.5;1;0.3\nimages/a.png;1.510;2.740;933", "line 3.*thousands"),
        ("image,r,g,b\nimages/a.png,1,-999,1", "column 'g'.*missing value"),
        ("image,r,g,b\nimages/a.png,1,9.97e36,1", "column 'g'.*missing value"),
        (f"image,r,g,b,{HEADER}images/a.png,1,1,1,X,{MATRIX[:-3]}-999", "'bz'.*missing value"),
        ("image,r,g,b\nimages/a.png,0,0,0", "0, 0, 0"),
        ("image,r,g,b,rx\nimages/a.png,1,1,1,1", "one column named ry"),
        (f"image,r,g,b,{HEADER}images/a.png,1,1,1,X{',0' * 9}", "no inverse"),
    ],
)
def test_faults_are_named(table, text, message):
    with pytest.raises(ValueError, match=message):
        read_labeled(table(text))

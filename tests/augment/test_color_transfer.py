import pytest
import torch
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from tests.transfer.scenes import assert_same_statistics, photograph
from torchcc import ColorStatistics, RandomColorTransfer
from torchcc.core.choices import METHODS

BANK = [photograph(name)[:, ::2, ::2] for name in ("astronaut", "coffee", "chelsea", "rocket")]
BATCH = torch.stack([image[:, :32, :48] for image in BANK])


@pytest.mark.parametrize("method", METHODS)
def test_it_is_the_transfer_that_was_drawn(method):
    layer = RandomColorTransfer(BANK, method=method)
    params = layer.draw(BATCH)
    references = [BANK[i] for i in params["reference"]]
    expected = F.color_transfer(
        BATCH, references, method=method, rho=params["rho"], theta=params["theta"]
    )
    assert_close(layer(BATCH, params=params), expected, atol=1e-4, rtol=0)


def test_draws_cover_their_ranges():
    layer = RandomColorTransfer([ColorStatistics(x) for x in BANK], rho=(0.2, 0.5))
    params = layer.draw(torch.zeros(1000, 3, 1, 1))
    assert params["reference"].bincount().min() > 200
    assert list(params["rho"].aminmax()) == pytest.approx([0.2, 0.5], abs=0.01)
    assert list(params["theta"].aminmax()) == pytest.approx([-60, 60], abs=1)


@pytest.mark.parametrize("images", [BATCH, BANK], ids=["batch", "list"])
def test_without_a_bank_each_image_takes_another_of_its_batch(images):
    layer, means = RandomColorTransfer(rho=1.0, clip=False), ColorStatistics(images).mean
    pairs = set()
    for _ in range(15):
        for i, result in enumerate(layer(images)):
            partner = int((means - result.mean((1, 2))).norm(dim=1).argmin())
            assert_same_statistics(result, images[partner])
            pairs.add((i, partner))
    assert pairs == {(i, j) for i in range(4) for j in range(4) if i != j}


def test_a_lone_image():
    assert_close(RandomColorTransfer(theta=0)(BATCH[:1]), BATCH[:1])
    with pytest.raises(ValueError, match="give references, or apply the layer after batching"):
        RandomColorTransfer()(BATCH[0])


def test_a_bank_loads_over_another():
    saved, layer = RandomColorTransfer(BANK), RandomColorTransfer(BANK[0])
    layer.load_state_dict(saved.state_dict())
    params = layer.draw(BATCH.repeat(8, 1, 1, 1))
    assert params["reference"].max() == 3


def test_references_come_from_a_folder_paths_or_any_iterable(tmp_path):
    pictures = [torch.randint(40 * i, 150, (3, 20 + i, 30), dtype=torch.uint8) for i in range(3)]
    paths = [tmp_path / f"{i}.png" for i in range(3)]
    for path, picture in zip(paths, pictures, strict=True):
        torchcc.io.write_image(path, picture)
    (tmp_path / "notes.txt").write_text("no picture")
    means = torch.stack([x.flatten(1).float().mean(1) / 255 for x in pictures])
    batches = torch.utils.data.DataLoader([(x, 0) for x in pictures])
    for given in (tmp_path, str(tmp_path), paths, map(str, paths), iter(pictures), batches):
        layer = torchcc.RandomColorTransfer(given)
        torch.testing.assert_close(layer.references.mean, means)
        assert sum(x.numel() for x in layer.state_dict().values()) == 3 * 281
    with pytest.raises(ValueError, match="at least one"):
        torchcc.RandomColorTransfer(iter([]))
    with pytest.raises(ValueError, match="no such file"):
        torchcc.RandomColorTransfer([tmp_path / "lost.png"])


def test_reference_files_are_measured_in_the_layers_space(tmp_path):
    torchcc.io.write_image(tmp_path / "a.png", torch.full((3, 8, 8), 128, dtype=torch.uint8))
    mean = torchcc.RandomColorTransfer(tmp_path, space="linear").references.mean
    assert mean[0].tolist() == pytest.approx([0.2159] * 3, abs=1e-3)

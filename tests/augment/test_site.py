"""``RandomLight.fit``, on sites that are built from known lights and cameras."""

import io

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from torch.nn.functional import interpolate, pad
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from torchcc import RandomLight
from torchcc.augment.site import SiteLights
from torchcc.integrations.stored import layer_from_dict, layer_to_dict


def scenes(seed, count=20, ground=None):
    """Blocks of dull colours and a few white ones, on a ``ground`` if one is given."""
    random = torch.Generator().manual_seed(seed)
    level, chance = torch.rand(2, count, 1, 8, 8, generator=random)
    blocks = (0.15 + 0.5 * level) * (0.8 + 0.4 * torch.rand(count, 3, 8, 8, generator=random))
    if ground is not None:
        blocks = torch.where(chance < 0.7, torch.tensor(ground).view(3, 1, 1), blocks)
    return interpolate(torch.where(chance > 0.9, 0.85, blocks), scale_factor=12)


HOME, OTHERS = scenes(0, 40), scenes(1)


def lit(images, gains):
    return F.apply_matrix(images, torch.diag(torch.tensor(gains)))


def learned(site, reference=HOME, **options):
    """The median of each thing that was learned."""
    table = RandomLight.fit(site, reference=reference, **options).site
    return SiteLights(*table.median(0).values.tolist())


def stops(images):
    return F.convert(images, "srgb", "linear").mean((-2, -1)).log2()


@settings(max_examples=8)
@given(st.floats(-3, 0), st.floats(-2, 2), st.floats(-1, 1))
def test_a_light_is_recovered_from_twenty_other_scenes(level, warmth, tint):
    logs = np.array([warmth / 2, tint, -warmth / 2])
    found = learned(lit(OTHERS, (2 ** (level + logs - logs.max())).tolist()))
    # Smaller casts than this cannot be told from twenty scenes' own colours.
    assert (found.warmth, found.tint) == pytest.approx((warmth, tint), abs=0.3)
    assert found.level == pytest.approx(level, abs=0.5)
    assert (found.noise, found.gray) == pytest.approx((0, 0), abs=0.003)


def test_a_third_of_the_draws_look_like_the_site_and_the_rest_have_no_cast():
    site = lit(OTHERS, [0.2, 0.05, 0.03])
    drawn = stops(RandomLight.fit(site, reference=HOME)(HOME[:, :, ::6, ::6].repeat(30, 1, 1, 1)))
    warmth = drawn[:, 0] - drawn[:, 2]
    assert (warmth > 0.6).float().mean() == pytest.approx(1 / 3, abs=0.05)
    assert warmth.min() > -0.6
    # Draws go from half of the way to a quarter beyond it.
    low, high = drawn[warmth > 0.6].quantile(torch.tensor([0.02, 0.6]), 0)
    assert ((low < stops(site).mean(0)) & (stops(site).mean(0) < high)).all()


@pytest.mark.parametrize("ground", [(0.2, 0.6, 0.15), (0.7, 0.35, 0.2), (0.2, 0.35, 0.7)])
def test_a_coloured_ground_under_the_same_light_is_no_cast(ground):
    site = scenes(2, ground=ground)
    assert (stops(site).std(1) > 0.4).all()  # gray world would be far off
    found = learned(site)
    assert abs(found.warmth) + abs(found.tint) < 0.3
    found = learned(lit(site, [1.0, 0.5, 0.2]))
    assert found.warmth > 1


def test_the_same_light_teaches_nothing():
    layer = RandomLight.fit(OTHERS, reference=HOME)
    assert layer.describe().endswith("their light is like that of the training pictures.")
    assert layer.site[:, :6].abs().mean() < 0.05


def test_each_of_two_lights_is_kept():
    site = torch.cat([lit(OTHERS[:15], [0.5, 0.5, 0.5]), lit(OTHERS[15:], [0.2, 0.8, 0.2])])
    layer = RandomLight.fit(site, reference=HOME)
    assert_close(layer.site[:, 1], torch.tensor(15 * [0.0] + 5 * [2.0]), rtol=0, atol=0.3)
    assert "25% are greener, by 2.0 stops" in layer.describe()


@pytest.mark.parametrize("codes", [3, 8])
def test_noise_is_recovered(codes):
    found = learned(OTHERS + codes / 255 * torch.randn(OTHERS.shape))
    assert 255 * found.noise == pytest.approx(codes, rel=0.15)
    assert found.blur < 0.4


@pytest.mark.parametrize("deviation", [0.8, 1.5])
def test_a_blur_is_recovered_at_the_size_of_training(deviation):
    site = torch.from_numpy(gaussian_filter(OTHERS.numpy(), deviation, axes=(2, 3)))
    assert learned(site).blur == pytest.approx(deviation, rel=0.25)
    assert learned(site, size=48).blur == pytest.approx(deviation / 2, abs=0.25)
    assert learned(HOME, reference=site).blur == 0


@pytest.mark.parametrize(("power", "word"), [(1.6, "higher in contrast"), (0.6, "flatter")])
def test_contrast_is_recovered(power, word):
    layer = RandomLight.fit(OTHERS**power, reference=HOME)
    assert f"100% are {word}" in layer.describe()
    found = learned(OTHERS**power)
    values = lit(OTHERS, 3 * [2**found.exposure])
    values = values + found.midtones * values * (1 - values)
    # A parabola is no power, but leaves little of the change.
    assert (values - OTHERS**power).abs().mean() < (OTHERS - OTHERS**power).abs().mean() / 3


def test_uneven_light_is_seen():
    site = OTHERS * torch.linspace(0.3, 1, 96)
    assert learned(site).unevenness > 0.3
    assert learned(OTHERS * 0.65).unevenness < 0.1


def test_an_infrared_camera_gives_gray_draws():
    layer = RandomLight.fit(OTHERS.mean(1, keepdim=True).expand(-1, 3, -1, -1), reference=HOME)
    assert "100% are gray" in layer.describe()
    saturation = layer.draw(torch.empty(2000, 3, 1, 1))["saturation"]
    assert (saturation == 0).float().mean() == pytest.approx(1 / 3, abs=0.04)
    assert learned(OTHERS / 12).gray == 0  # dark is not gray


@pytest.mark.parametrize("fill", [0.0, 114 / 255])
def test_a_letterbox_is_no_light(fill):
    site = lit(OTHERS, [0.3, 0.2, 0.1])
    assert learned(pad(site, [0, 0, 30, 30], value=fill)) == pytest.approx(learned(site), abs=1e-4)


@pytest.mark.parametrize("value", [0.0, 0.4, 1.0, torch.nan])
@pytest.mark.parametrize("side", [1, 40])
def test_one_flat_picture_on_either_side_gives_finite_draws(value, side):
    flat = [torch.full((3, side, side), value)]
    for site, home in ((flat, HOME[:3]), (HOME[:3], flat), (flat, flat)):
        layer = RandomLight.fit(site, reference=home)
        assert layer(HOME[:, :, ::6, ::6]).isfinite().all()


def test_folders_lists_and_data_sets_agree_and_a_large_set_is_sampled(tmp_path):
    codes = (255 * lit(OTHERS, [0.3, 0.2, 0.1])).round().byte()
    for number, image in enumerate(codes):
        torchcc.io.write_image(tmp_path / f"{number:02}.png", image)
    (tmp_path / "damaged.jpg").write_bytes(b"no picture")
    expected = RandomLight.fit(codes, reference=HOME).site
    for site in (tmp_path, sorted(tmp_path.glob("*.png")), [(x, 0) for x in codes]):
        assert_close(RandomLight.fit(site, reference=HOME).site, expected)

    class Large(torch.utils.data.Dataset):
        def __len__(self):
            return 10**9

        def __getitem__(self, index):
            return codes[index % 20], {"boxes": torch.zeros(0, 4)}

    assert RandomLight.fit(Large(), reference=HOME).site.shape == (100, 12)
    (tmp_path / "empty").mkdir()
    with pytest.raises(ValueError, match="folder with pictures of the site; found none"):
        RandomLight.fit(tmp_path / "empty", reference=HOME)
    with pytest.raises(ValueError, match="no training pictures"):
        RandomLight.fit(codes, reference=[])


def test_it_is_stored_as_a_few_numbers_in_every_way():
    layer, file = RandomLight.fit(OTHERS / 3, reference=HOME), io.BytesIO()
    torch.save(layer.state_dict(), file)
    assert file.tell() < 5000
    plain, other = RandomLight(), RandomLight.fit(HOME, reference=HOME)
    for twin in (plain, other):
        twin.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    torch.manual_seed(0)
    expected = layer(HOME)
    for twin in (plain, other, layer_from_dict(layer_to_dict(layer))):
        torch.manual_seed(0)
        assert torch.equal(twin(HOME), expected)
        assert twin.describe() == layer.describe()


def test_the_factors_scale_the_site_too():
    codes, site = (255 * HOME).byte(), lit(OTHERS, [0.3, 0.1, 0.05])
    assert torch.equal(RandomLight.fit(site, reference=HOME, strength=0)(codes), codes)
    colors = RandomLight.fit(site, reference=HOME, color=0).draw(codes)["colors"]
    assert (colors == 1).all()

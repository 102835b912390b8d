import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data
from torch.nn.functional import interpolate, pad
from torch.testing import assert_close
from torchvision import tv_tensors

import torchcc.functional as F
from tests.contract.table import images
from tests.transfer.scenes import photograph
from torchcc import RestoreLight, VideoWhiteBalance, WhiteBalance
from torchcc.metrics import angular_error

PLAIN = WhiteBalance("gray-world")
SCENES = ("astronaut", "coffee", "chelsea", "rocket")


def pan(name, frames=12):
    photo = torch.from_numpy(getattr(data, name)()[::4, ::4].copy()).permute(2, 0, 1) / 255
    return torch.stack([photo[:, :72, left : left + 80] for left in range(frames)])


def lights(layer, clip):
    state, found = None, []
    for frame in clip:
        _, state = layer(frame, state)
        found.append(state[:3])
    return torch.stack(found)


def test_a_blinking_object_does_not_make_the_rest_flicker():
    clip = pan("chelsea", 1).repeat(40, 1, 1, 1)
    clip[::2, :, :20, :25] = torch.tensor([0.1, 0.2, 0.9]).view(3, 1, 1)

    def flicker(frames):
        return frames[10:, :, 30:].diff(dim=0).abs().mean()

    assert flicker(PLAIN(clip)) > 0.02
    assert flicker(VideoWhiteBalance(PLAIN)(clip)[0]) < 0.1 * flicker(PLAIN(clip))


def test_estimates_fade_by_the_half_life():
    clip = images().repeat(3, 1, 1, 1)
    weights = (0.5 ** ((torch.arange(9)[:, None] - torch.arange(9)) / 2)).tril()
    expected = PLAIN(clip, illuminant=weights @ PLAIN.estimate(clip))
    assert_close(VideoWhiteBalance(PLAIN, half_life=2, cut=1)(clip)[0], expected)
    assert_close(VideoWhiteBalance(PLAIN, half_life=0)(clip)[0], PLAIN(clip))


def test_a_cut_starts_afresh():
    layer = VideoWhiteBalance(PLAIN)
    shots = [pan(name) for name in SCENES]
    shots.append(F.apply_matrix(shots[-1], torch.diag(F.temperature_to_illuminant(3500.0))))
    separate = torch.cat([layer(shot)[0] for shot in shots])
    assert_close(layer(torch.cat(shots))[0], separate)
    dragged = VideoWhiteBalance(PLAIN, cut=1)(torch.cat(shots))[0]
    assert (dragged - separate).abs().max() > 0.1


@pytest.mark.parametrize("name", SCENES)
def test_motion_noise_and_exposure_are_no_cut(name):
    clip = pan(name, 30)[::3]
    clip = F.apply_matrix(clip, torch.eye(3) * (0.6 + 0.4 * torch.rand(10, 1, 1)))
    clip = (clip + 0.01 * torch.randn(clip.shape)).clamp(0, 1)
    assert_close(VideoWhiteBalance(PLAIN)(clip), VideoWhiteBalance(PLAIN, cut=1)(clip))


def test_it_follows_a_slow_change_of_light():
    truth = F.temperature_to_illuminant(1e6 / torch.linspace(150, 300, 30))
    truth = torch.cat([truth, truth[-1].expand(20, 3)])
    clip = F.apply_matrix(images()[:1, :1].expand(-1, 3, -1, -1), torch.diag_embed(truth))
    error = angular_error(lights(VideoWhiteBalance(PLAIN, half_life=3), clip), truth)
    assert error[29] > 1
    assert error[-1] < 0.1


def test_black_frames_change_nothing():
    layer, clip = VideoWhiteBalance(PLAIN), pan("coffee", 6)
    faded = torch.cat([0 * clip[:1], clip[:3], 0 * clip[:2], clip[3:]]).requires_grad_()
    result, _ = layer(faded)
    assert_close(result[[1, 2, 3, 6, 7, 8]], layer(clip)[0])
    result.sum().backward()
    assert faded.grad.isfinite().all()


@given(st.integers(0, 6))
def test_pieces_and_streams_equal_whole_clips(split):
    layer = VideoWhiteBalance(PLAIN)
    streams = images()[:, None] + 0.03 * torch.rand(3, 6, 3, 1, 1)
    streams[0, 3:] = streams[1, :3]
    first, state = layer(streams[:, :split])
    joined = torch.cat([first, layer(streams[:, split:], state)[0]], 1)
    assert_close(joined, torch.stack([layer(clip)[0] for clip in streams]))


def test_type_dtype_and_mask():
    layer, clip = VideoWhiteBalance(PLAIN), (255 * pan("rocket", 4)).to(torch.uint8)
    mask = torch.ones(72, 80)
    mask[40:] = 0
    subtitled = clip.clone()
    subtitled[::2, :2, 40:] = 200
    result, _ = layer(tv_tensors.Video(subtitled), mask=mask)
    assert (type(result), result.dtype) == (tv_tensors.Video, torch.uint8)
    assert torch.equal(result[..., :40, :], layer(clip[..., :40, :])[0])


def test_compiles_and_exports():
    layer, clip, state = VideoWhiteBalance(PLAIN), images(), torch.zeros(84)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for twin in (compiled, torch.export.export(layer, (clip, state)).module()):
        assert_close(twin(clip[[0, 0, 1]], state), layer(clip[[0, 0, 1]]))


def test_errors():
    with pytest.raises(TypeError, match="WhiteBalance"):
        VideoWhiteBalance("gray-world")
    with pytest.raises(ValueError, match="half_life"):
        VideoWhiteBalance(half_life=-1)
    with pytest.raises(ValueError, match=r"state of shape \(84,\)"):
        VideoWhiteBalance(PLAIN)(images(), torch.zeros(3, 84))


def flickering(dimming=1.0, frames=40):
    """A pan over a photograph, and the same with each frame up to a stop off."""
    scene = interpolate(photograph("coffee")[None], (64, 160))[0]
    clip = dimming * torch.stack([scene[..., left : left + 96] for left in range(frames)])
    gains = (2 * torch.rand(frames, 1, 1) - 1).exp2() * torch.eye(3)
    return clip, F.apply_matrix(clip, gains)


def jumps(clip):
    return clip.mean((1, 2, 3)).diff().abs().mean()


@pytest.mark.parametrize(
    ("layer", "dimming"),
    [
        (VideoWhiteBalance(WhiteBalance("gray-world"), deflicker=True), 0.7),
        (VideoWhiteBalance(RestoreLight()), 0.7),
        (VideoWhiteBalance(RestoreLight()), 0.12),
    ],
)
def test_flicker_goes_whether_frames_come_together_or_one_by_one(layer, dimming):
    clip = flickering(dimming)[1]
    (result, last), state, alone = layer(clip), None, []
    assert jumps(result) / result.mean() < 0.2 * jumps(clip) / clip.mean()
    for frame in clip:
        one, state = layer(frame, state)
        alone.append(one)
    assert_close((torch.stack(alone), state), (result, last), rtol=1e-4, atol=1e-4)


def test_a_night_with_a_lit_window_comes_to_the_mean_of_its_exposures():
    night = torch.full((3, 64, 96), 0.01)
    night[:, 16:32, 24:48] = 0.5
    stops = torch.tensor([0.5, -0.5]).repeat(4)
    clip = F.apply_matrix(night, stops.exp2().view(-1, 1, 1) * torch.eye(3))
    layer = VideoWhiteBalance(WhiteBalance("gray-world"), half_life=1e6, deflicker=True)
    assert_close(layer(clip)[0][1::2], night.expand(4, -1, -1, -1), rtol=0, atol=1 / 255)


@pytest.mark.parametrize("change", ["a cut", "the light goes out"])
def test_restoring_starts_afresh(change):
    clip = flickering(frames=6)[0]
    after = 0.6 * clip.flip(1) if change == "a cut" else clip / 10
    result, _ = VideoWhiteBalance(RestoreLight())(torch.cat([clip, 0 * clip[:1], after]))
    assert not result[6].any()
    assert_close(
        result[[0, 7]], RestoreLight()(torch.stack([clip[0], after[0]])), rtol=0, atol=1e-4
    )


@pytest.mark.parametrize("inner", [lambda **x: WhiteBalance("gray-world", **x), RestoreLight])
def test_the_padding_of_the_inner_layer_is_left_alone_and_hides_no_cut(inner):
    clip = 0.3 * flickering(frames=3)[0]
    clip = torch.cat([clip, clip.flip(1)])
    padded = pad(clip, (0, 0, 0, 200), value=114 / 255)
    padded[..., 64:, :1] = 0  # so that it is no flat border
    result, _ = VideoWhiteBalance(inner(padding=114), deflicker=True)(padded)
    assert torch.equal(result[..., 64:, 1:], padded[..., 64:, 1:])
    assert_close(result[3], inner(padding=114)(padded[3]), rtol=0, atol=1e-4)

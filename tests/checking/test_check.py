import copy
import functools
import json
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import torchcc
import torchcc.functional as F
from tests.checking.scenes import (
    GREEN_DUSK,
    NAMES,
    detector,
    scenes,
    write_coco,
    write_images,
    write_yolo,
)
from torchcc.checking import judging
from torchcc.checking.trials import changes
from torchcc.io import sources

TRAINING = scenes(12, seed=1)[0]


def scores(trials):
    return {trial.name: trial.score for trial in trials}


@pytest.fixture(scope="module")
def dusk():
    return torchcc.check(detector, *scenes(12, GREEN_DUSK), reference=TRAINING)


def test_the_best_layer_mends_the_detector_and_its_line_runs(dusk):
    assert scores(dusk.corrections)["nothing"] == 0
    assert (dusk.best.method, dusk.best.rho) == ("monge-kantorovich", 1.0)
    images, _ = scenes(3, GREEN_DUSK, seed=2)
    names = {"torchcc": torchcc, "training_images": TRAINING, "images": images}
    exec(dusk.code, names)
    for mended in (dusk.best(images), names["images"]):
        assert [len(x["labels"]) for x in detector([x / 255 for x in mended])] == [3, 3, 3]
    assert "gains 100.0 points" in dusk.answer
    assert (dusk.lines, str(dusk).splitlines()[2].strip()) == ([dusk.code], dusk.code)
    names["images"] = images
    exec(dusk.training[0], names)
    assert "darker" in names["augment"].describe()


def test_at_home_nothing_is_recommended_and_the_changes_do_change_pixels():
    result = torchcc.check(detector, *scenes(12), reference=TRAINING)
    assert (result.best, result.code, result.lights[0].outside) == (None, None, 0)
    found = scores(result.sensitivity)
    assert list(found) == ["nothing", "warm", "cool", "colored", "dim", "uneven"]
    assert (found["nothing"], found["dim"], found["colored"]) == (pytest.approx(100), 0, 0)
    assert max(found["warm"], found["uneven"]) < 70
    assert "sensitive to warm" in result.verdicts[1]


def test_a_model_that_ignores_colour_is_not_called_sensitive():
    image, target = (part[0] for part in scenes(1))
    answer = {**target, "scores": torch.ones(3)}
    result = torchcc.check(lambda images: [answer] * len(images), 12 * [image], 12 * [target])
    assert {trial.interval for trial in result.sensitivity + result.corrections} == {(0, 0)}
    assert result.verdicts[1].startswith("No change")


def test_without_labels_it_gives_agreement_and_recommends_nothing():
    result = torchcc.check(detector, scenes(12)[0], reference=scenes(12, GREEN_DUSK)[0])
    assert (result.measure, result.best, result.corrections) == ("agreement", None, [])
    assert [scores(result.sensitivity)[x] for x in ("nothing", "dim")] == [pytest.approx(100), 0]
    assert "Labels are needed" in str(result)
    assert "detects nothing" in str(torchcc.check(detector, scenes(3, GREEN_DUSK)[0]))


@pytest.mark.parametrize(
    ("gain", "interval", "images", "is_chosen"),
    [
        (5, (0.1, 9), 60, True),
        (5, (-0.1, 9), 60, False),
        (0.9, (0.5, 2), 60, False),
        (50, (40, 60), 9, False),
    ],
)
def test_a_gain_must_be_clear_of_the_noise(gain, interval, images, is_chosen):
    trial = judging.Trial("layer", 50, gain, interval)
    assert (judging.choose([trial], images) is trial) == is_chosen


def test_intervals_are_paired():
    """Of 100 images, the same 50 are always right, and a correction mends 10 more."""
    found = {"nothing": 50 * [1] + 50 * [0], "layer": 60 * [1] + 40 * [0]}
    trial = judging.compare(100 * [1], found)["layer"]
    assert trial.gain == 10
    assert trial.interval == pytest.approx((10 - 1.96 * 3, 10 + 1.96 * 3), abs=1.5)  # a binomial's


@pytest.mark.parametrize("form", ["images", "each", "pooled"])
def test_the_light_is_measured_in_stops(form):
    reference = {
        "images": TRAINING,
        "each": torchcc.ColorStatistics(TRAINING),
        "pooled": torchcc.ColorStatistics().update(TRAINING),
    }[form]
    content = torchcc.check(None, scenes(12, (0.5, 0.25, 0.125))[0], reference=reference).to_dict()
    new, old = content["lights"][0], content["reference"]["medians"]
    gaps = [new["medians"][name] - old[name] for name in ("warmth", "tint", "level")]
    assert gaps == pytest.approx([2, 0, -2], abs=0.15)
    assert (new["outside"], new["covered"]) == (1, 1)
    assert "warmer, by 2.0 stops" in content["verdicts"][0]
    assert (old["unevenness"] is None) == (form != "images")
    assert torchcc.check(None, scenes(12)[0], reference=reference).lights[0].outside == 0


@pytest.mark.parametrize("reference", [TRAINING, torchcc.ColorStatistics().update(TRAINING)])
def test_gray_pictures_lie_outside_and_are_not_covered(reference):
    gray = [image.float().mean(0, keepdim=True).byte() for image in scenes(12)[0]]
    result = torchcc.check(None, gray, reference=reference)
    assert (result.lights[0].outside, result.lights[0].covered) == (1, 0)
    assert "100% are gray" in result.verdicts[0]


def test_light_beyond_the_augmentation_is_not_called_covered():
    result = torchcc.check(None, scenes(12, (0.002,) * 3)[0], reference=TRAINING)
    assert result.lights[0].covered == 0


def test_each_subfolder_is_compared_and_damage_is_named(tmp_path):
    write_images(tmp_path / "day", scenes(30)[0])
    write_images(tmp_path / "night", scenes(3, GREEN_DUSK)[0])
    (tmp_path / "night" / "cut.jpg").write_bytes(b"\xff\xd8\xff")
    result = torchcc.check(None, tmp_path, reference=TRAINING, limit=4)
    assert [(x.name, x.outside) for x in result.lights[1:]] == [("day/", 0), ("night/", 1)]
    assert "Most images lie outside in night/" in result.verdicts[0]
    assert "cut.jpg" in result.notes[-1]


def test_a_large_set_is_sampled(tmp_path, monkeypatch):
    class Endless:
        read = 0

        def __len__(self):
            return 10**9

        def __getitem__(self, index):
            self.read += 1
            return TRAINING[index % 12]

    dataset = Endless()
    assert torchcc.check(None, dataset).lights[0].images == dataset.read == 100
    read, opened = sources._read, []
    monkeypatch.setattr(sources, "_read", lambda path, how: opened.append(path) or read(path, how))
    torchcc.check(None, write_images(tmp_path, 5 * TRAINING), limit=7)
    assert len(set(opened)) == len(opened) == 7


def test_every_form_of_images_and_labels_gives_the_same(tmp_path, dusk):
    images, targets = scenes(12, GREEN_DUSK)
    folder = write_images(tmp_path / "images" / "val", images)
    write_images(tmp_path / "training", TRAINING)
    pairs = list(zip(images, targets, strict=True))
    forms = [
        (folder, write_coco(tmp_path / "labels.json", targets)),
        (folder, write_yolo(tmp_path / "labels" / "val", targets)),
        (tmp_path / "images", tmp_path / "labels"),
        (DataLoader(pairs), None),
        (iter([{"image": image / 255, **target} for image, target in pairs]), None),
    ]
    for given in forms:
        result = torchcc.check(detector, *given, reference=tmp_path / "training")
        assert scores(result.corrections) == pytest.approx(scores(dusk.corrections))


def test_large_images_are_shrunk_with_their_boxes():
    images, targets = scenes(2)
    images = [x.repeat_interleave(4, 1).repeat_interleave(4, 2) for x in images]
    targets = [{**x, "boxes": 4 * x["boxes"]} for x in targets]
    result = torchcc.check(detector, images, targets, size=120)
    assert (result.sensitivity[0].score, "shrunk to 120" in result.notes[0]) == (
        pytest.approx(100),
        True,
    )


def test_classes_are_matched_by_name_or_refused(tmp_path):
    images, targets = scenes(12)
    folder = write_images(tmp_path, images)
    shifted = write_coco(tmp_path / "a.json", targets, first=1)
    with pytest.raises(ValueError, match=r"other numbers.*classes="):
        torchcc.check(detector, folder, shifted)
    assert torchcc.check(detector, folder, shifted, classes=NAMES).sensitivity[0].score > 99
    other = write_coco(tmp_path / "b.json", targets, ["red", "green", "sky"])
    with pytest.raises(ValueError, match=r"class 'sky', which the model lacks.*red, green, blue"):
        torchcc.check(detector, folder, other, classes=NAMES)
    result = torchcc.check(detector, folder, other, classes=NAMES, ignore=["sky"])
    assert result.sensitivity[0].score > 99


class Classifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.frozen = nn.BatchNorm2d(3), nn.Dropout().eval()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, images):
        self.calls += 1
        return self.norm(torch.stack(images)).mean((2, 3))


class Calling:
    def __init__(self, model):
        self.parts = {"network": model}

    def __call__(self, images):
        return self.parts["network"](images)


WRAPPERS = {
    "itself": lambda model: model,
    "function": lambda model: lambda x: model(x),
    "method": lambda model: lambda x: model.forward(x),
    "partial": lambda model: functools.partial(lambda m, x: m(x), model),
    "object": Calling,
    "nested": lambda model: (lambda inner: lambda x: inner(x))(Calling(model).__call__),
}


def test_overlapping_checks_leave_a_model_in_training():
    model, barrier, first_ended = Classifier(), threading.Barrier(2), threading.Event()
    before, calls = copy.deepcopy(model.state_dict()), Counter()

    def run(is_late):
        def call(images):
            result = model(images)
            calls[is_late] += 1
            if calls[is_late] == 1:
                barrier.wait(20)
                assert not is_late or first_ended.wait(20)
            assert not model.training
            return result

        torchcc.check(Calling(call), TRAINING[:2], [0, 1], progress=False)
        first_ended.set()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, (False, True)))
    assert model.training
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_classifier_is_scored_and_left_as_it_was(wrap):
    model, labels = Classifier(), [index % 3 for index in range(12)]
    images = [0.4 + 0.05 * torch.eye(3)[label].view(3, 1, 1).expand(3, 8, 8) for label in labels]
    before, generator = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    result = torchcc.check(wrap(model), images, labels)
    found = scores(result.sensitivity)
    assert (result.measure, found["nothing"]) == ("accuracy", 100)
    assert found["colored"] == pytest.approx(100 / 3)  # all are called red
    assert (model.training, model.norm.training, model.frozen.training) == (True, True, False)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), generator)
    with pytest.raises(ValueError, match="class 3, but the model scores 3 classes"):
        torchcc.check(model, images, 12 * [3])


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (lambda images: None, "returned NoneType"),
        (lambda images: [{"boxes": 1}] * len(images), "a dictionary of boxes"),
        (lambda images: torch.zeros(len(images), 3, 5), r"of shape \(3, 5\)"),
        (nn.Conv2d(3, 3, 1), r"torch\.stack"),
        (7, "got int"),
    ],
)
def test_a_model_that_returns_something_else_is_refused(model, said):
    with pytest.raises(TypeError, match=said):
        torchcc.check(model, TRAINING)


def test_bad_images_and_labels_are_refused(tmp_path):
    with pytest.raises(ValueError, match="found none"):
        torchcc.check(None, tmp_path)
    with pytest.raises(ValueError, match="no training images"):
        torchcc.check(None, TRAINING, reference=[])
    with pytest.raises(ValueError, match="2 targets for 12 images"):
        torchcc.check(detector, TRAINING, scenes(2)[1])
    with pytest.raises(TypeError, match="targets are classes, but the model gives boxes"):
        torchcc.check(detector, TRAINING, 12 * [0])
    folder = write_images(tmp_path / "images", TRAINING[:1])
    (folder / "0.png").rename(folder / "other.png")
    for labels in (
        write_coco(tmp_path / "a.json", scenes(1)[1]),
        write_yolo(tmp_path / "b", scenes(1)[1]),
    ):
        with pytest.raises(ValueError, match=r"match none of the 1 images.*other\.png"):
            torchcc.check(detector, folder, labels)


def test_the_json_has_a_version_and_the_table_is_short(dusk, tmp_path):
    dusk.write_json(tmp_path / "check.json")
    content = json.loads((tmp_path / "check.json").read_text())
    assert (content["version"], content["best"]) == (1, "ColorTransfer, monge-kantorovich, rho 1.0")
    assert content["corrections"][5]["interval"] == list(dusk.corrections[5].interval)
    assert len(str(dusk).splitlines()) < 42


def test_names_stay_text_in_the_page(tmp_path):
    class Page(HTMLParser):
        def __init__(self):
            super().__init__()
            self.tags, self.words = [], ""

        def handle_starttag(self, tag, _):
            self.tags.append(tag)

        def handle_data(self, data):
            self.words += data

    name, (images, targets) = '<script>"a"&', scenes(12)
    write_images(tmp_path / "set" / name, images)
    write_images(tmp_path / "set" / "masks", []).joinpath("<b>.jpg").write_text("")
    labels = write_coco(tmp_path / "a.json", targets, ["<iframe>", "green", "blue"])
    torchcc.check(detector, tmp_path / "set", labels, reference=TRAINING).write_html(
        tmp_path / "a.html"
    )
    (page := Page()).feed((tmp_path / "a.html").read_text())
    assert not {"script", "iframe", "b"} & set(page.tags)
    assert all(text in page.words for text in (name, "<iframe>", "<b>.jpg"))
    assert min(page.tags.count(tag) for tag in ("svg", "img", "rect")) > 10
    assert str(tmp_path) not in page.words


def test_the_page_begins_with_the_answer_and_replaces_nothing(dusk, tmp_path):
    path = tmp_path / "a.html"
    dusk.write_html(path, pictures=False)
    body = path.read_text().partition("</h1>")[2]
    assert ("image/jpeg" in body, body.index("What to do") < body.index("<h2>")) == (False, True)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        dusk.write_html(path)
    dusk.write_html(path, overwrite=True)
    assert "<img" in path.read_text()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x: {**x, "labels": x["labels"].roll(1)}, "where they say blue, it finds red"),
        (lambda x: {**x, "boxes": x["boxes"] / 60}, "boxes are in another format"),
    ],
)
def test_a_score_near_zero_gets_causes_and_no_advice_on_light(spoil, cause, tmp_path):
    images, targets = scenes(12)
    reference = scenes(12, GREEN_DUSK)[0]
    result = torchcc.check(
        detector, images, [*map(spoil, targets)], reference=reference, classes=NAMES
    )
    assert cause in result.answer
    assert (result.best, result.lines, result.training) == (None, [], [])
    result.write_html(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert "RandomLight" not in str(result) + page
    assert page.count('<rect class="truth"') == page.count("<rect x=") == 4 * 3


def test_a_handful_of_objects_does_not_decide():
    images, targets = scenes(12)
    bus = {"boxes": torch.tensor([[0.0, 0, 9, 9]]), "labels": torch.tensor([3])}
    targets[0] = {key: torch.cat([targets[0][key], bus[key]]) for key in bus}
    result = torchcc.check(detector, images, targets, classes=[*NAMES, "bus"])
    assert result.corrections[0].score == pytest.approx(100)
    rows = [(x.name, x.objects, round(x.score), x.decides) for x in result.classes]
    assert rows == [*((name, 12, 100, True) for name in NAMES), ("bus", 1, 0, False)]


def test_each_class_keeps_a_hundred_detections_as_in_pycocotools():
    corners = torch.cartesian_prod(torch.arange(15.0), torch.arange(10.0)) * 4
    target = {"boxes": torch.cat([corners, corners + 3], 1), "labels": torch.arange(150) % 3}
    found = {**target, "scores": torch.linspace(1, 0.1, 150)}
    result = torchcc.check(lambda images: [found] * len(images), TRAINING[:2], 2 * [target])
    assert result.corrections[0].score == pytest.approx(100)


def test_the_reference_is_scored_too_and_the_answer_follows_the_cause():
    home = list(zip(*scenes(12, seed=1), strict=True))
    result = torchcc.check(detector, *scenes(12, GREEN_DUSK), reference=home)
    assert [result.reference_score, result.classes[0].reference] == pytest.approx([100, 100])
    assert "0.0 here, and 100.0 on the reference" in result.answer

    images, targets = scenes(12)
    moved = [{**x, "boxes": x["boxes"] + 9 * (i < 8)} for i, x in enumerate(targets)]
    result = torchcc.check(detector, images, moved, reference=home)
    assert result.answer.endswith("add them to the training set.")
    assert ("so it is not the cause" in result.answer, result.lines) == (True, [])

    answer = {**targets[0], "scores": torch.ones(3)}
    same = [(image, targets[0]) for image in TRAINING]
    result = torchcc.check(
        lambda x: [answer] * len(x), [(x // 4, y) for x, y in same], reference=same
    )
    assert (result.lights[0].outside, result.answer.endswith("Nothing needs doing.")) == (1, True)

    dim = [image // 3 for image in scenes(12)[0]]
    known = [*home, *zip(dim[:3], targets, strict=False)]

    def unmendable(batch):
        """It knows some pictures by heart, and finds nothing in any other."""
        found = [[y for x, y in known if torch.equal(x / 255, image)] for image in batch]
        return [
            {**x[0], "scores": torch.ones(3)} if x else detector([0 * batch[0]])[0] for x in found
        ]

    result = torchcc.check(unmendable, dim, targets, reference=home)
    assert "Train again" in result.answer
    assert result.lines == ["augment = torchcc.RandomLight.fit(images, reference=training_images)"]


class Detector(nn.Module):
    def forward(self, images):
        return detector(images)


def test_the_line_keeps_a_layer_that_the_model_has():
    own = torchcc.WhiteBalance(strength=0.0)
    model, (images, targets) = torchcc.attach(Detector(), own), scenes(12, GREEN_DUSK)
    line = torchcc.check(model, images, targets, reference=TRAINING).code
    exec(line, {"torch": torch, "torchcc": torchcc, "model": model, "training_images": TRAINING})
    assert len(model([images[0] / 255])[0]["labels"]) == 3
    assert torchcc.detach(model)[1] is own


def test_images_in_another_range_are_refused():
    with pytest.raises(ValueError, match=r"looks like 0\.\.255"):
        torchcc.check(detector, [image.float() for image in TRAINING])


def test_dim_light_is_four_stops_down():
    gray = torch.full((3, 64, 64), 0.4)
    linear = [F.convert(x, "srgb", "linear").mean() for x in (changes()["dim"](gray), gray)]
    assert float((linear[0] / linear[1]).log2()) == pytest.approx(-4, abs=0.2)

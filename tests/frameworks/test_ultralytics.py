import copy
import logging
import os
import pydoc
import shutil
import subprocess
import sys
import traceback
import zipfile
from collections import Counter
from pathlib import Path

import cv2
import numpy as np
import onnx
import pytest
import torch
from PIL import Image
from torch.testing import assert_close
from ultralytics import YOLO, settings
from ultralytics.cfg import entrypoint
from ultralytics.data.augment import LetterBox
from ultralytics.models.yolo.detect import DetectionTrainer
from ultralytics.nn.autobackend import AutoBackend
from ultralytics.nn.tasks import torch_safe_load
from ultralytics.utils.dist import generate_ddp_file

import torchcc
from tests import exporters
from tests.frameworks.recipes import run_recipe
from tests.release import third
from tests.release.test_stored import unpacked
from torchcc import NormalizeLight, RandomLight
from torchcc.checking.models import as_model
from torchcc.integrations.albumentations import Transform
from torchcc.integrations.onnx import layer_nodes
from torchcc.integrations.ultralytics import prepare

SMALL = {"epochs": 1, "imgsz": 64, "batch": 2, "workers": 0, "plots": False, "close_mosaic": 0}


@pytest.fixture(autouse=True)
def _small_training(_photographs, tmp_path, monkeypatch):
    """Four labelled pictures, and one short epoch wherever a recipe trains."""
    settings.update(sync=False, runs_dir=str(tmp_path / "runs"))
    for folder in ("images", "labels"):
        Path(folder).mkdir()
    for number in range(4):
        Image.open("photo.jpg").save(f"images/{number}.jpg")
        Path(f"labels/{number}.txt").write_text("0 0.4 0.5 0.5 0.8\n")
    Path("data.yaml").write_text(f"path: {tmp_path}\ntrain: images\nval: images\nnames: [person]\n")
    train, small = YOLO.train, {**SMALL, "project": str(tmp_path / "runs")}
    monkeypatch.setattr(YOLO, "train", lambda self, **options: train(self, **small | options))


@pytest.fixture
def calls(monkeypatch):
    """For each call on a picture: the layer's class, the images and the result."""
    seen = []

    def record(cls):
        forward = cls.forward

        def call(layer, given):
            result = forward(layer, given)
            before, after = (x["img"] if isinstance(x, dict) else x for x in (given, result))
            # Counting operations and warming up pass uninitialised memory, which may hold anything.
            callers = {frame.name for frame in traceback.extract_stack()}
            if not torch.jit.is_tracing() and not callers & {"get_flops", "warmup"}:
                seen.append((cls, before.clone(), after.clone()))  # plotting rescales in place
            return result

        monkeypatch.setattr(cls, "forward", call)

    for cls in (RandomLight, NormalizeLight, torchcc.WhiteBalance):
        record(cls)
    return seen


@pytest.fixture
def fed(monkeypatch):
    """The batches that the loader gives, and those that the first convolution gets in training."""
    loaded, convolved, preprocess = [], [], DetectionTrainer.preprocess_batch

    def record(trainer, batch):
        if not loaded:
            first = trainer.model.model[0]
            first.register_forward_pre_hook(lambda _, given: convolved.append(given[0].detach()))
        loaded.append(batch["img"])
        return preprocess(trainer, batch)

    monkeypatch.setattr(DetectionTrainer, "preprocess_batch", record)
    return loaded, convolved


def counts(calls):
    """Of the augmentation, of the normalization in the loader, and of it in the network."""
    kinds = Counter((cls, before.ndim) for cls, before, _ in calls)
    calls.clear()
    return kinds[RandomLight, 3], kinds[NormalizeLight, 3], kinds[NormalizeLight, 4]


def letterboxed():
    array = LetterBox(64)(image=cv2.imread("photo.jpg"))
    return torch.from_numpy(array[..., ::-1].copy()).permute(2, 0, 1)[None] / 255


def responsive_yolo():
    """An untrained network gives the same output for any image until its statistics are set."""
    yolo = YOLO("yolo11n.yaml")
    for module in yolo.model.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            module.momentum = 1.0
    with torch.no_grad():
        yolo.model.train()(torch.cat([letterboxed(), torch.rand(7, 3, 64, 64)]))
    yolo.model.eval()
    return yolo


@pytest.fixture
def pretrained():
    """A checkpoint that has seen pictures, under the name that the recipes open."""
    responsive_yolo().save("yolo11n.pt")
    Path("night").mkdir()
    for number in range(4):
        Image.fromarray(np.array(Image.open("photo.jpg")) // (3 + number)).save(
            f"night/{number}.jpg"
        )
    return "yolo11n.pt"


@pytest.fixture
def log(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("ultralytics"), "propagate", True)
    return caplog


def hsv_gains(yolo):
    """The gain on saturation that the last training's pictures got."""
    dataset = yolo.trainer.train_loader.dataset
    (step,) = (x for x in dataset.transforms.transforms if hasattr(x, "sgain"))
    return step.sgain + getattr(dataset.get_image_and_label, "gains", {}).get("sgain", 0)


def interrupted(yolo):
    """The checkpoint after the first of two epochs."""

    def interrupt(trainer):
        if trainer.epoch == 1:
            raise KeyboardInterrupt

    yolo.add_callback("on_train_epoch_start", interrupt)
    with pytest.raises(KeyboardInterrupt):
        yolo.train(data="data.yaml", epochs=2, close_mosaic=1)
    return yolo.trainer.last


def names_us(path):
    with zipfile.ZipFile(path) as file:
        (name,) = (x for x in file.namelist() if x.endswith("data.pkl"))
        return b"torchcc." in file.read(name)


WITHOUT_TORCHCC = """
import sys
sys.modules["torchcc"] = None
from ultralytics import YOLO
YOLO(YOLO(sys.argv[1]).export(format="onnx", imgsz=64, simplify=False)).predict("photo.jpg")
"""


def test_a_pretrained_model_is_augmented_and_stays_as_it_is(pretrained, calls, log):
    yolo = run_recipe("Ultralytics")["yolo"]
    assert (counts(calls), hsv_gains(yolo)) == ((16, 0, 0), 0)
    assert "being pretrained, the model stays as it is" in log.text
    assert not names_us(yolo.trainer.best)
    subprocess.run([sys.executable, "-c", WITHOUT_TORCHCC, yolo.trainer.best], check=True)
    torchcc.detach(yolo.model)
    yolo.train(data="data.yaml")
    assert (counts(calls), hsv_gains(yolo)) == ((0, 0, 0), 0.7)


def test_a_site_is_learned_and_a_run_resumes_with_it(pretrained, calls, log):
    yolo = YOLO(pretrained)
    run_recipe("Ultralytics", 1, yolo=yolo, torchcc=torchcc)
    last = interrupted(yolo)
    assert "Learned from 4 pictures of the site: 100% are darker" in log.text
    assert "To resume, write" in log.text
    assert (counts(calls), names_us(last)) == ((16, 0, 0), False)
    shutil.rmtree("night")
    shutil.copy(last, "copy.pt")
    log.clear()
    prepare(YOLO(last)).train(resume=True, close_mosaic=1)
    assert counts(calls) == (4, 0, 0)
    assert "site=4 lights" in log.text
    (plain := YOLO("copy.pt")).train(resume=True, close_mosaic=1)
    assert (counts(calls), hsv_gains(plain)) == ((0, 0, 0), 0.7)


@pytest.mark.parametrize(
    ("make", "options", "normalized"),
    [
        (lambda path: prepare(YOLO("yolo11n.yaml")), {"pretrained": "yolo11n.pt"}, False),
        (lambda path: prepare(YOLO("yolo11n.yaml")).load(path), {}, False),
        (lambda path: prepare(YOLO("yolo11n.yaml"), None), {}, False),
        (lambda path: prepare(YOLO(path)), {"pretrained": False}, True),
        (lambda path: prepare(YOLO(path), NormalizeLight()), {}, True),
    ],
)
def test_the_weights_that_training_starts_from_decide_unless_the_user_does(
    pretrained, calls, make, options, normalized
):
    (yolo := make(pretrained)).train(data="data.yaml", **options)
    assert counts(calls)[:2] == (16, 16 * normalized)
    assert names_us(yolo.trainer.best) == normalized


def test_a_bad_site_is_refused_before_training(pretrained):
    with pytest.raises(ValueError, match="nigth: no such file"):
        prepare(YOLO(pretrained), site="nigth")
    with pytest.raises(ValueError, match="either that or augment="):
        prepare(YOLO(pretrained), site="night", augment=RandomLight())


def test_a_version_that_loses_callbacks_is_refused(monkeypatch):
    monkeypatch.setattr("ultralytics.__version__", "8.4.99")
    with pytest.raises(ValueError, match=r"install 8\.4\.140 or newer"):
        prepare(YOLO("yolo11n.yaml"))


RECORDING = """
import sys
if sys.argv[2] == "missing":
    class Missing:
        def find_spec(self, name, *_):
            if name == "torchcc":
                raise ModuleNotFoundError(name=name)
    sys.meta_path.insert(0, Missing())
elif sys.argv[2] == "imported":
    import torchcc
from ultralytics import YOLO
from ultralytics.nn import tasks
tasks.check_requirements = lambda *names, **_: print("INSTALLS", names)
print("RUNS BEHIND", YOLO(sys.argv[1]).model.torchcc.layer)
"""


def opened(path, torchcc_is, **environment):
    command = [sys.executable, "-c", RECORDING, str(path), torchcc_is]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    return result.stdout + result.stderr


def test_no_checkpoint_makes_ultralytics_install_a_package(tmp_path):
    released = unpacked(third.NAME, tmp_path / "release") / "prepared.pt"
    assert "INSTALLS ('torchcc',)" in opened(released, "missing")  # so the recorder works
    last = interrupted(prepare(YOLO("yolo11n.yaml")))
    torchcc.attach((attached := YOLO("yolo11n.yaml")).model, torchcc.WhiteBalance())
    attached.save("attached.pt")
    for path in (last, "attached.pt"):
        printed = opened(path, "missing")
        assert "Install torchcc, and open it again" in printed
        assert "INSTALLS" not in printed
    assert "RUNS BEHIND NormalizeLight" in opened(last, "installed")


@pytest.mark.parametrize("layer", [NormalizeLight, torchcc.WhiteBalance])
def test_safe_loading_opens_our_checkpoints_and_nothing_more(layer):
    prepare(yolo := responsive_yolo(), layer()).save("ours.pt")
    loaded = torch_safe_load("ours.pt", safe_only=True)[0]["model"].float()
    assert_close(loaded(letterboxed())[0], yolo.model.half().float()(letterboxed())[0])
    assert isinstance(torchcc.detach(loaded), layer)

    class Other:
        def __reduce__(self):
            return pydoc.locate, ("json.dumps",)

    torch.save({"model": Other()}, "other.pt")
    assert torch.load("other.pt", weights_only=True) == {"model": None}


def test_a_distilled_student_is_validated_behind_its_layer(calls):
    responsive_yolo().save("teacher.pt")
    (yolo := prepare(YOLO("yolo11n.yaml"))).train(data="data.yaml", distill_model="teacher.pt")
    sizes = [len(before) for cls, before, _ in calls if cls is NormalizeLight and before.any()]
    assert sizes == [2, 2, 4, 4]  # two steps, the epoch's validation and the last
    assert isinstance(torchcc.detach(YOLO(yolo.trainer.best).model), NormalizeLight)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"format": "ncnn"}, "NCNN lacks"), ({"format": "onnx", "quantize": 8}, "layer_nodes")],
)
def test_an_export_that_would_spoil_the_layer_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        prepare(YOLO("yolo11n.yaml")).export(imgsz=64, **options)
    assert not list(Path().glob("yolo11n*"))


def test_a_released_checkpoint_keeps_its_layers(tmp_path, calls):
    stored = unpacked(third.NAME, tmp_path / "release")
    results = torch.load(stored / "results.pt")
    for yolo in (YOLO(stored / "prepared.pt"), prepare(YOLO(stored / "prepared.pt"))):
        assert_close(third.yolo_result(yolo, results["image"]), results["yolo"], rtol=0, atol=1e-4)
    calls.clear()
    YOLO(stored / "prepared.pt").train(data="data.yaml")
    assert counts(calls)[:2] == (16, 16)


def test_from_scratch_the_recipe_gives_each_picture_its_own_draw_and_normalization(
    calls, fed, monkeypatch
):
    garbage = torch.empty
    monkeypatch.setattr(  # the worst that a warm-up could hold
        torch,
        "empty",
        lambda *a, **k: (
            x.fill_(200) if (x := garbage(*a, **k)).shape[:2] == (1, 3) and x.ndim == 4 else x
        ),
    )
    recipe = run_recipe("Ultralytics", 2, YOLO=YOLO, torchcc=torchcc)
    training, later = calls[:32], calls[32:]  # four mosaics of four pictures
    assert len({after.sum().item() for _, _, after in training[::2]}) == 16
    for (_, photo, lit), (_, given, _) in zip(training[::2], training[1::2], strict=True):
        assert photo[0].float().mean() > photo[2].float().mean() + 20  # warm, so it is RGB
        assert torch.equal(lit, given)
    assert_close(fed[1], [batch / 255 for batch in fed[0]], rtol=0, atol=0)
    assert (torch.cat(fed[0]) == 114).all(1).float().mean() > 0.05  # no HSV gains came after

    # Validation after the epoch, of the saved file, and by val(); one prediction.
    assert [len(before) for _, before, _ in later[:4]] == [4, 4, 4, 1]
    for _, before, after in later[:4]:
        bars = (before == 114 / 255).all(1).all(0)
        assert bars.any()
        assert torch.equal(after[..., bars], before[..., bars])
        alone, boxed = (x[:, :, ~bars.all(1)][..., ~bars.all(0)] for x in (before, after))
        assert_close(boxed, NormalizeLight()(alone))
    assert counts(training) == (16, 16, 0)

    arguments = (recipe["yolo"].trainer.save_dir / "args.yaml").read_text()
    assert len(arguments) < 3000
    images, model = letterboxed(), recipe["best"].model.eval()
    with torch.no_grad():
        expected = model(images)[0]
    assert_close(exporters.load_onnx(recipe["exported"])(images), [expected], rtol=1e-3, atol=1e-3)
    graph, ours = onnx.load(recipe["exported"]).graph, layer_nodes(recipe["exported"])
    assert {x.name in ours for x in graph.node if x.op_type == "Conv"} == {False}
    assert all(x.name in ours or "attn" in x.name for x in graph.node if x.op_type == "MatMul")
    assert isinstance(torchcc.detach(model), NormalizeLight)


def test_a_checkpoint_keeps_its_layers_with_no_second_call(calls):
    last = interrupted(prepare(YOLO("yolo11n.yaml")))
    assert counts(calls) == (16, 16, 1)
    YOLO(last).train(resume=True, close_mosaic=1)
    assert counts(calls) == (4, 4, 2)

    entrypoint(f"yolo train model={last} data=data.yaml")
    assert counts(calls) == (16, 16, 2)
    other = YOLO("yolo11n.yaml").load(last)
    other.predict("photo.jpg", imgsz=64)
    assert counts(calls) == (0, 0, 1)
    other.train(data="data.yaml")
    assert (counts(calls), hsv_gains(other)) == ((16, 16, 2), 0)
    torchcc.detach(other.model)
    other.train(data="data.yaml")
    assert (counts(calls), hsv_gains(other)) == ((0, 0, 0), 0.7)


COUNTING = """
import runpy, sys, torchcc
for cls in (torchcc.RandomLight, torchcc.NormalizeLight):
    def call(layer, images, forward=cls.forward):
        print("CALL", type(layer).__name__, images.ndim)
        return forward(layer, images)
    cls.forward = call
runpy.run_path(sys.argv[1], run_name="__main__")
"""


@pytest.mark.parametrize("from_scratch", [True, False])
def test_the_script_for_several_gpus_runs_the_layers(pretrained, monkeypatch, from_scratch):
    def write_script(trainer):
        raise KeyboardInterrupt(generate_ddp_file(trainer))

    monkeypatch.setattr(DetectionTrainer, "train", write_script)
    yolo = (
        prepare(YOLO("yolo11n.yaml")) if from_scratch else prepare(YOLO(pretrained), site="night")
    )
    with pytest.raises(KeyboardInterrupt) as stop:
        yolo.train(data="data.yaml")
    command = [sys.executable, "-c", COUNTING, stop.value.args[0]]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed.count("CALL RandomLight 3") == 16
    assert printed.count("CALL NormalizeLight 3") == 16 * from_scratch
    assert (printed.count("CALL NormalizeLight 4") >= 2) == from_scratch


def test_a_model_of_one_channel_trains_and_predicts(calls):
    Path("data.yaml").write_text(Path("data.yaml").read_text() + "channels: 1\n")
    (yolo := prepare(YOLO("yolo11n.yaml"))).train(data="data.yaml")
    assert {before.shape[-3] for _, before, _ in calls} == {1}
    assert counts(calls) == (16, 16, 2)
    YOLO(yolo.trainer.best).predict("photo.jpg")
    assert counts(calls) == (0, 0, 1)


def test_a_layer_that_learns_is_trained():
    yolo = prepare(YOLO("yolo11n.yaml"), torchcc.LearnableWhiteBalance())
    yolo.train(data="data.yaml", nbs=2, warmup_epochs=0)
    assert torchcc.detach(yolo.model).residual.abs().max() > 0


def test_hsv_gains_that_stay_come_before_the_normalization(calls, fed):
    prepare(YOLO("yolo11n.yaml"), augment=None).train(data="data.yaml")
    assert len({before.sum().item() for _, before, _ in calls[:16]}) == 16
    assert (torch.cat(fed[0]) == 114).all(1).float().mean() > 0.05


def test_a_classifier_runs_both_in_its_network(calls):
    for folder in ("train/a", "train/b", "val/a", "val/b"):
        shutil.copytree("images", f"classes/{folder}")
    prepare(YOLO("yolo11n-cls.yaml")).train(data=str(Path("classes").absolute()))
    assert [cls for cls, *_ in calls[:9]] == 4 * [RandomLight, NormalizeLight] + [NormalizeLight]


def test_check_takes_a_yolo_and_leaves_it_as_it_was():
    yolo = responsive_yolo()
    yolo.overrides["imgsz"] = 64
    for branch in yolo.model.model[-1].cv3:
        branch[-1].bias.data[0] = 0
    own = yolo.predict("photo.jpg", conf=0.01)[0].boxes[:100]
    yolo.predictor, before = None, copy.deepcopy(yolo.model.state_dict())
    result = torchcc.check(yolo, ["photo.jpg"], [{"boxes": own.xyxy, "labels": own.cls}])
    assert result.sensitivity[0].score > 90
    assert result.training == ["torchcc.integrations.ultralytics.prepare(model, site=images)"]
    assert yolo.predictor is None
    assert_close(yolo.model.state_dict(), before, rtol=0, atol=0)


def test_check_opens_files_scores_oriented_boxes_and_keeps_a_models_layer():
    yolo = prepare(responsive_yolo(), NormalizeLight())
    yolo.overrides["imgsz"] = yolo.model.args["imgsz"] = 64
    yolo.save("best.pt")
    for name in ("best.pt", yolo.export(format="onnx", simplify=False)):
        assert as_model(name).names == yolo.names
        assert len(as_model(name)([letterboxed()[0]])) == 1
    exec(as_model(yolo).line_for("torchcc.WhiteBalance()"), {**globals(), "model": yolo})
    assert [type(x) for x in torchcc.detach(yolo.model)] == [torchcc.WhiteBalance, NormalizeLight]

    oriented = YOLO("yolo11n-obb.yaml")
    oriented.overrides["imgsz"] = 64
    for branch in oriented.model.model[-1].cv3:
        branch[-1].bias.data[0] = 0
    own = oriented.predict("photo.jpg", conf=0.01)[0].obb
    result = torchcc.check(oriented, ["photo.jpg"], [{"boxes": own.xyxy, "labels": own.cls}])
    assert result.sensitivity[0].score > 90


def test_the_package_does_not_import_it():
    code = "import sys, torchcc; torchcc.integrations.ultralytics.prepare"
    code += "; assert 'ultralytics' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("kind", ["onnx", "openvino", "torchscript"])
def test_an_exported_network_holds_the_layer(kind):
    yolo, images = responsive_yolo(), letterboxed()
    with torch.no_grad():
        without = yolo.model(images)[0]
        expected = torchcc.attach(yolo.model, torchcc.WhiteBalance(padding=114))(images)[0]
    exported = AutoBackend(yolo.export(format=kind, imgsz=64))
    if kind == "openvino":  # which would choose bfloat16 on a processor that has it
        got = exporters.load_openvino(next(Path().glob("*_openvino_model/*.xml")))(images)[0]
    else:
        with torch.jit.optimized_execution(False):
            got = exported(images)
    assert (got - expected).abs().max() < 0.01 * (without - expected).abs().max()


def test_a_trained_network_takes_a_layer(calls):
    run_recipe("Ultralytics", 3, YOLO=YOLO, torchcc=torchcc)
    assert [cls for cls, *_ in calls] == [torchcc.WhiteBalance]
    torchcc.attach((yolo := YOLO("yolo11n.yaml")).model, torchcc.WhiteBalance())
    with pytest.raises(ValueError, match=r"without the layer.*prepare"):
        yolo.train(data="data.yaml")
    torchcc.detach(yolo.model)
    assert "torchcc" not in {f.__module__[:7] for group in yolo.callbacks.values() for f in group}


def test_a_layer_that_would_never_run_is_refused(calls):
    yolo, layer = YOLO("yolo11n.yaml"), torchcc.WhiteBalance()
    with pytest.raises(TypeError, match=r"attach to its \.model.*get_model"):
        torchcc.attach(yolo, layer)
    yolo.predict("photo.jpg", imgsz=64)
    with pytest.raises(ValueError, match="predictor = None"):
        torchcc.attach(yolo.model, layer)
    yolo.predictor = None
    torchcc.attach(yolo.model, layer)
    yolo.predict("photo.jpg", imgsz=64)
    assert len(calls) == 1


def test_a_trainer_that_attaches_and_an_albumentations_step_work(calls, fed):
    class Trainer(DetectionTrainer):
        def get_model(self, cfg=None, weights=None, verbose=True):
            return torchcc.attach(super().get_model(cfg), torchcc.WhiteBalance(padding=114))

    for path in Path("images").iterdir():
        Image.fromarray(np.full((56, 96, 3), 160, np.uint8)).save(path)
    warm = Transform(torchcc.RandomWhiteBalance(2500, padding=114), order="bgr")
    (yolo := YOLO("yolo11n.yaml")).train(data="data.yaml", trainer=Trainer, augmentations=[warm])
    red, _, blue = torch.cat(fed[0]).float().mean((2, 3)).T
    assert (red > blue + 3).all()
    assert "INSTALLS" not in opened(yolo.trainer.best, "missing")
    YOLO(yolo.trainer.best).train(data="data.yaml")
    assert [len(before) for _, before, _ in calls] == 2 * [2, 2, 4, 4]

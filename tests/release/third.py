"""What release 13c5ca1 added that users can store, written against its public names alone.

Its examples were stored once, with that release's code, and never are again:

    git worktree add ../release 13c5ca1 && cp -r tests/release ../release/tests
    cd ../release && python -m tests.release.third OUTPUT_FOLDER
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import torch
from torch.nn.functional import pad

import torchcc
from tests.release import cases, make

NAME = "13c5ca1"
TINY_YOLO = {
    "nc": 1,
    "backbone": [[-1, 1, "Conv", [8, 3, 2]]] * 3,
    "head": [[[2], 1, "Detect", ["nc"]]],
}


def layers():
    """Their results never change, whether they are opened or built anew."""
    frames = cases.images()
    return {
        "normalize": torchcc.NormalizeLight(),
        "normalize linear": torchcc.NormalizeLight(space="linear"),
        "normalize attached": cases.model(torchcc.NormalizeLight(padding=114)),
        "frozen balance": torchcc.WhiteBalance().freeze(frames),
        "frozen gray world": torchcc.WhiteBalance("gray-world", padding=114).freeze(frames),
        "frozen transfer": torchcc.ColorTransfer(1 - frames[0]).freeze(frames),
    }


def random_layers():
    """A whole pickle keeps its draws. One that is built anew may draw otherwise."""
    seeded = torch.Generator().manual_seed(3)
    return {
        "random": torchcc.RandomLight(),
        "random with options": torchcc.RandomLight(
            0.8, color=2, camera=0.5, p=0.9, padding=114, generator=seeded
        ),
    }


def letterboxes(image):
    """Each way in which a model that is trained behind ``NormalizeLight`` gets exact bars."""
    fills = ((114 / 255, [0, 0, 5, 3]), (0.0, [6, 6, 0, 0]), (1.0, [0, 0, 0, 8]))
    return [pad(image, sides, value=value) for value, sides in fills]


def check(image):
    images = torch.cat([image.roll(shift, -1) for shift in range(6)])

    def model(batch):
        return torch.stack([x.mean((1, 2)) * torch.tensor([1.0, 1.15, 1.2]) for x in batch])

    return torchcc.check(model, images / 2, [0, 1] * 6, reference=images, progress=False)


def store_yolo(image):
    from ultralytics import YOLO

    Path("tiny.yaml").write_text(json.dumps(TINY_YOLO))
    yolo = torchcc.integrations.ultralytics.prepare(YOLO("tiny.yaml", task="detect"))
    for parameter in yolo.model.parameters():
        make.round_coarsely(parameter.data, parameter.data.abs().max() / 2 + 1e-6)
    yolo.save("prepared.pt")
    return yolo_result(YOLO("prepared.pt"), image)


def yolo_result(yolo, image):
    """What the first convolution gets."""
    seen, model = [], yolo.model.float().eval()
    model.model[0].register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    model(letterboxes(image)[0])
    return seen[0]


def store_hugging_face(image):
    import transformers

    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[4], depths=[1])
    model = transformers.ResNetForImageClassification(config)
    torchcc.integrations.huggingface.attach(model, transformers.ConvNextImageProcessor())
    model.save_pretrained("hugging face")
    return model.eval()(2 * image - 1).logits.detach()


def main(output):
    make.store_surface(output / f"{NAME}.json")
    torch.manual_seed(0)
    image = cases.images()
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        folder, results = Path(name), {"image": image}
        results["layers"] = make.store_layers(folder, layers() | random_layers(), image)
        results["letterboxes"] = [torchcc.NormalizeLight()(x) for x in letterboxes(image)]
        many, layer = image.repeat(8, 1, 1, 1), torchcc.RandomLight()
        torch.save(draw := layer.draw(many), "draw.pt")
        results["draw"] = cases.result(lambda x: layer(x, params=draw), many)
        correction = torchcc.ColorCorrection(cases.near(torch.eye(3)), gamma=1.4)
        correction.save("curve.correction.json", {"made for": "a test"})
        results["corrections"] = {"curve": cases.result(correction, image)}
        check(image).write_json("check.json")
        results |= {"yolo": store_yolo(image), "hugging face": store_hugging_face(image)}
        make.archive(folder, results, output / f"{NAME}.tar.xz")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())

"""Every kind of model as one function, from images to their objects or their class.

No framework is imported: each is known by the object that is passed.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from torchcc.checking.labels import Truth, as_objects, describe
from torchcc.core.containers import to_pil
from torchcc.core.encoding import from_float, to_float
from torchcc.core.packages import comes_from
from torchcc.integrations.ultralytics.network import FILL

_LEAST_SCORE, _MOST_OBJECTS = 0.01, 100
_EXPECTED = (
    "a model must take a list of float images, and return for each a dictionary of "
    '"boxes", "labels" and "scores", or a row of class scores'
)


_FIT = "torchcc.RandomLight.fit({site}, reference={reference})"
# The lines that train for a site's lights: with Ultralytics, and with anything else.
FITTING = ("torchcc.integrations.ultralytics.prepare(model, site={site})", f"augment = {_FIT}")


@dataclass
class Model:
    """``call`` gets a list of float images. ``attaching`` is the line that adds a ``{layer}``."""

    call: Callable[[list[Tensor]], Any]
    modules: tuple[nn.Module, ...] = ()
    names: Mapping[int, str] | None = None
    attaching: str = "torchcc.attach(model, {layer})"
    training: str = "train with RandomLight()"
    fitting: str = FITTING[1]
    padding: int | None = None  # of the images that an attached layer would get
    classes: int | None = None  # a classifier's count, once it has run

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Evaluation mode, after which each part has its own mode again."""
        modes = [(part, part.training) for module in self.modules for part in module.modules()]
        try:
            for module in self.modules:
                module.eval()
            with torch.no_grad():
                yield
        finally:
            for part, mode in modes:
                part.training = mode

    def __call__(self, images: list[Tensor]) -> list[Truth]:
        try:
            outputs = self.call(
                [to_float(x).clone() if x.is_floating_point() else to_float(x) for x in images]
            )
        except (TypeError, AttributeError) as error:
            raise TypeError(
                f"{_EXPECTED}; it raised {error!r}. For one that takes a batch, pass "
                "lambda images: model(torch.stack(images))"
            ) from error
        if not isinstance(outputs, (list, tuple, Tensor, np.ndarray)) or (
            getattr(outputs, "ndim", 1) == 0 or len(outputs) != len(images)
        ):
            raise TypeError(f"{_EXPECTED}; for {len(images)} it returned {describe(outputs)}")
        return [self._read(output, image) for output, image in zip(outputs, images, strict=True)]

    def _read(self, output: Any, image: Tensor) -> Truth:
        if isinstance(output, Mapping) and {"boxes", "labels", "scores"} <= output.keys():
            found = as_objects(output["boxes"], output["labels"], output["scores"], image)
            return found.where(np.argsort(-found.values, kind="stable")[:_MOST_OBJECTS])
        if isinstance(output, (Tensor, np.ndarray)) and output.ndim == 1 and len(output) > 1:
            self.classes = len(output)
            return int(output.argmax())
        raise TypeError(f"{_EXPECTED}; for an image it returned {describe(output)}")


def as_model(model: Any) -> Model:
    """A function or module, a YOLO, a Hugging Face pipeline or pair, or an ONNX session."""
    if comes_from(model, "ultralytics.engine."):
        return _yolo(model)
    if comes_from(model, "transformers.pipelines."):
        return _hugging_face(model.image_processor, model.model)
    if isinstance(model, tuple) and len(model) == 2:
        return _hugging_face(*sorted(model, key=lambda part: isinstance(part, nn.Module)))
    if comes_from(model, "transformers."):
        raise TypeError("a Hugging Face model needs its processor: pass (processor, model)")
    if comes_from(model, "onnxruntime."):
        return Model(
            _onnx(model), attaching="torchcc.attach(model, {layer})  # then export it again"
        )
    if not callable(model):
        raise TypeError(f"{_EXPECTED}; got {type(model).__name__}. For no model, pass None")
    if isinstance(model, nn.Module):
        return Model(lambda images: model([_beside(x, model) for x in images]), (model,))
    return Model(model, _modules_of(model), attaching="images = {layer}(images)")


def _modules_of(function: Any) -> tuple[nn.Module, ...]:
    """The modules that a function names, so that it too leaves batch norms as they were."""
    named = [getattr(function, "__self__", None)]
    if code := getattr(function, "__code__", None):
        named += [function.__globals__.get(name) for name in code.co_names]
        named += [cell.cell_contents for cell in function.__closure__ or ()]
    return tuple(
        x for x in named if isinstance(x, nn.Module) and not comes_from(x, "ultralytics.engine.")
    )


def _beside(tensor: Tensor, model: nn.Module) -> Tensor:
    tensors = itertools.chain(model.parameters(), model.buffers())
    like = next((x for x in tensors if x.is_floating_point()), tensor)
    return tensor.to(like if tensor.is_floating_point() else like.device)


def _yolo(given: Any) -> Model:
    yolo = copy.copy(given)  # which gets a predictor of its own
    yolo.predictor = None

    def call(images: list[Tensor]) -> list[Any]:
        arrays = [from_float(x, torch.uint8).flip(0).movedim(0, -1).numpy() for x in images]
        # One at a time, as a file that was exported may take no more.
        results = [yolo.predict(x, conf=_LEAST_SCORE, verbose=False)[0] for x in arrays]
        if results[0].probs is not None:
            return [result.probs.data for result in results]
        found = [result.boxes for result in results]
        return [{"boxes": x.xyxy, "labels": x.cls, "scores": x.conf} for x in found]

    return Model(
        call,
        names=yolo.names,
        attaching="torchcc.integrations.ultralytics.prepare(model, {layer}, augment=None)",
        training="call torchcc.integrations.ultralytics.prepare(model), and then train()",
        fitting=FITTING[0],
        padding=FILL,
    )


def _hugging_face(processor: Any, model: Any) -> Model:
    if not (comes_from(processor, "transformers.") and isinstance(model, nn.Module)):
        raise TypeError(f"a pair must be Hugging Face's (processor, model); got {describe(model)}")

    def call(images: list[Tensor]) -> Any:
        pictures = [to_pil(from_float(image, torch.uint8)) for image in images]
        inputs = processor(pictures, return_tensors="pt")
        outputs = model(**{name: _beside(value, model) for name, value in inputs.items()})
        if "pred_boxes" not in outputs:
            return outputs.logits
        sizes = [tuple(image.shape[-2:]) for image in images]
        return processor.post_process_object_detection(outputs, _LEAST_SCORE, sizes)

    line = "torchcc.integrations.huggingface.attach(model, processor, {layer}, augment=None)"
    fitting = f"torchcc.integrations.huggingface.attach(model, processor, augment={_FIT})"
    return Model(call, (model,), cast(Any, model).config.id2label, line, fitting=fitting)


def _onnx(session: Any) -> Callable[[list[Tensor]], list[Any]]:
    """For one input of RGB, as uint8 or in 0..1, which is resized where its size is fixed."""
    inputs = session.get_inputs()
    shape = inputs[0].shape
    dtypes = {"uint8": torch.uint8, "float16": torch.float16, "float": torch.float32}
    dtype = dtypes.get(inputs[0].type.removeprefix("tensor(").removesuffix(")"))
    if len(inputs) != 1 or len(shape) not in (3, 4) or dtype is None:
        raise TypeError(
            f"an ONNX model must have one input, an image; got {[x.shape for x in inputs]}. "
            "For another, pass a function that feeds it"
        )

    def call(image: Tensor) -> Any:
        own = image.shape[-2:]
        size = [x if isinstance(x, int) else y for x, y in zip(shape[-2:], own, strict=True)]
        batch = from_float(interpolate(image[None], size, mode="bilinear", antialias=True), dtype)
        outputs = session.run(
            None, {inputs[0].name: (batch if len(shape) == 4 else batch[0]).numpy()}
        )
        if len(outputs) == 1 and outputs[0].size == outputs[0].shape[-1]:
            return outputs[0].reshape(-1)
        kinds = {(x.ndim, x.dtype.kind): x for x in outputs}
        if len(outputs) != 3 or kinds.keys() != {(2, "f"), (1, "f"), (1, "i")}:
            raise ValueError(
                "an ONNX model must give class scores, or torchvision's boxes, labels and scores; "
                f'got {[x.shape for x in outputs]}. For a YOLO, pass YOLO("model.onnx")'
            )
        boxes = kinds[2, "f"] * np.tile(np.divide(own, size)[::-1], 2)
        return {"boxes": boxes, "labels": kinds[1, "i"], "scores": kinds[1, "f"]}

    return lambda images: [call(image) for image in images]

"""Every kind of model as one function, from images to their objects or their class.

A framework is known by the object that is passed, and is imported only to open a model's file.
No model is changed. A function may call any module, so each is noticed as it is called, and gets
its mode back when the last of any overlapping checks ends.
"""

from __future__ import annotations

import contextlib
import copy
import itertools
import os
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcc.checking.labels import Truth, as_objects, describe
from torchcc.checking.onnx_model import OnnxModel
from torchcc.core.attachment import holder_of
from torchcc.core.containers import to_pil
from torchcc.core.encoding import from_float, to_float
from torchcc.core.packages import comes_from
from torchcc.integrations import huggingface
from torchcc.integrations.ultralytics.network import FILL


@dataclass
class _Before:
    was_training: bool
    buffers: dict[str, Tensor]  # such as a quantizer's ranges, which move in any mode
    users: int = 0


_LOCK = threading.Lock()
_HELD: dict[int, _Before] = {}


@contextlib.contextmanager
def evaluating(known: Iterable[nn.Module]) -> Iterator[None]:
    """Evaluation mode for the ``known`` modules and all that this thread calls meanwhile."""
    met: dict[int, nn.Module] = {}
    thread = threading.get_ident()

    def meet(module: nn.Module, _: object = None) -> None:
        if torch.compiler.is_compiling() or threading.get_ident() != thread:
            return
        if module.training or id(module) not in met:
            with _LOCK:
                for part in module.modules():
                    if id(part) not in met:
                        met[id(part)] = part
                        _HELD.setdefault(id(part), _remember(part)).users += 1
                    part.training = False  # eval() would call train(), with which a YOLO trains

    hook = nn.modules.module.register_module_forward_pre_hook(meet)
    try:
        for module in known:
            meet(module)
        with torch.no_grad():
            yield
    finally:
        hook.remove()
        with _LOCK:
            for key, part in met.items():
                _HELD[key].users -= 1
                if not _HELD[key].users:
                    _restore(part, _HELD.pop(key))


def _remember(part: nn.Module) -> _Before:
    buffers = {k: x for k, x in part.named_buffers(recurse=False) if not nn.parameter.is_lazy(x)}
    return _Before(part.training, {name: x.detach().clone() for name, x in buffers.items()})


def _restore(part: nn.Module, before: _Before) -> None:
    part.training = before.was_training
    for name, old in before.buffers.items():
        now = getattr(part, name, None)
        is_alike = isinstance(now, Tensor) and (now.device, now.dtype) == (old.device, old.dtype)
        if now is not None and is_alike and not (now.is_meta or torch.equal(now, old)):
            now.data = old


_LEAST_SCORE, _MOST_OBJECTS = 0.01, 100  # of each class in an image, as in COCO
_EXPECTED = (
    "a model must take a list of float images, and return for each a dictionary of "
    '"boxes", "labels" and "scores", or a row of class scores'
)
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")

_PREPARE, _ATTACH = (
    "torchcc.integrations.ultralytics.prepare",
    "torchcc.integrations.huggingface.attach",
)
_BEFORE = "images = {layer}(images)"
_FIT = "torchcc.RandomLight.fit({site}, reference={reference})"
# The lines that train for a site's lights: with Ultralytics, and with anything else.
FITTING = (f"{_PREPARE}(model, site={{site}})", f"augment = {_FIT}")


@dataclass
class Model:
    """``call`` gets a list of float images. The rest are lines of code for this kind of model.

    ``attaching`` adds a ``{layer}``, and ``detaching`` gives the one that it has.
    """

    call: Callable[[list[Tensor]], Any]
    modules: tuple[nn.Module, ...] = ()
    names: Mapping[int, str] | None = None
    attaching: str = "torchcc.attach(model, {layer})"
    detaching: str | None = None
    training: str = "augment = torchcc.RandomLight()"
    fitting: str = FITTING[1]
    padding: int | None = None  # of the images that an attached layer would get
    classes: int | None = None  # a classifier's count, once it has run

    def line_for(self, layer: str) -> str:
        """The code that puts a layer in front, as it was tried: before any that the model has."""
        both = f"torch.nn.Sequential({layer}, {self.detaching})"
        return self.attaching.format(layer=both if self.detaching else layer)

    def __call__(self, images: list[Tensor]) -> list[Truth]:
        try:
            with evaluating(self.modules):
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
            found = found.where(np.argsort(-found.scores, kind="stable"))
            ranks = np.zeros(len(found.labels))
            for label in np.unique(found.labels):
                ranks[found.labels == label] = np.arange((found.labels == label).sum())
            return found.where(ranks < _MOST_OBJECTS)
        if isinstance(output, (Tensor, np.ndarray)) and output.ndim == 1 and len(output) > 1:
            self.classes = len(output)
            return int(output.argmax())
        raise TypeError(f"{_EXPECTED}; for an image it returned {describe(output)}")


def as_model(model: Any) -> Model:
    """A function or module, a YOLO, a Hugging Face pipeline or pair, an ONNX session, or a path."""
    if isinstance(model, (str, os.PathLike)):
        model = _open(os.fspath(model))
    if comes_from(model, "ultralytics.engine."):
        return _yolo(model)
    if comes_from(model, "transformers.pipelines."):
        return _hugging_face(model.image_processor, model.model)
    if isinstance(model, tuple) and len(model) == 2:
        return _hugging_face(*sorted(model, key=lambda part: isinstance(part, nn.Module)))
    if comes_from(model, "transformers."):
        raise TypeError("a Hugging Face model needs its processor: pass (processor, model)")
    if comes_from(model, "onnxruntime."):
        return Model(OnnxModel(model), attaching=_BEFORE)
    if not callable(model):
        raise TypeError(f"{_EXPECTED}; got {type(model).__name__}. For no model, pass None")
    if isinstance(model, nn.Module):
        own = "torchcc.detach(model)" if holder_of(model) is not None else None
        return Model(lambda xs: model([_beside(x, model) for x in xs]), (model,), detaching=own)
    return Model(model, _modules_of(model), attaching=_BEFORE)


def _open(name: str) -> Any:
    """The model in an Ultralytics or ONNX file, in a Hugging Face folder, or on the Hub."""
    path, suffix = Path(name), Path(name).suffix.lower()
    is_file = suffix in (".pt", ".onnx")
    if not (path.exists() or (_HUB_NAME.fullmatch(name) and not is_file)):
        raise ValueError(f"{name}: no such model file or folder")
    if suffix == ".onnx":
        import onnxruntime

        try:
            session = onnxruntime.InferenceSession(name, providers=["CPUExecutionProvider"])
        except Exception as error:  # its errors have no common class
            raise ValueError(f"{name}: onnxruntime cannot open it: {error}") from None
        about = session.get_modelmeta().custom_metadata_map
        if not {"task", "names"} <= about.keys():  # which Ultralytics writes
            return session
    if is_file or (path / "metadata.yaml").is_file():  # the second is one of its exports
        from ultralytics import YOLO

        return YOLO(name)
    if path.exists() and not (path / "config.json").is_file():
        raise ValueError(f"expected a .pt or .onnx file, or a Hugging Face folder; got {name}")
    import transformers

    return transformers.AutoImageProcessor.from_pretrained(name), huggingface.load(name)


def _modules_of(function: Any) -> tuple[nn.Module, ...]:
    """The modules that a function names, whose methods it may run without calling them."""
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
        found = [x.obb if x.boxes is None else x.boxes for x in results]  # upright, if oriented
        if found[0] is None:
            raise ValueError(f"a YOLO must give boxes or classes; this one is for {yolo.task}")
        return [{"boxes": x.xyxy, "labels": x.cls, "scores": x.conf} for x in found]

    has_layer = isinstance(yolo.model, nn.Module) and holder_of(yolo.model) is not None
    return Model(
        call,
        names=yolo.names,
        attaching=f"{_PREPARE}(model, {{layer}}, augment=None)"
        if isinstance(yolo.model, nn.Module)
        else _BEFORE,
        detaching="torchcc.detach(model.model)" if has_layer else None,
        training=f"{_PREPARE}(model)",
        fitting=FITTING[0],
        padding=FILL,
    )


def _hugging_face(processor: Any, model: Any) -> Model:
    if not (comes_from(processor, "transformers.") and isinstance(model, nn.Module)):
        raise TypeError(f"a pair must be Hugging Face's (processor, model); got {describe(model)}")
    config: Any = model.config
    if hasattr(config, "torchcc") and holder_of(model) is None:
        raise ValueError(
            "this model was saved with a layer, and loaded without it. Give its folder as the "
            "model, or open it with torchcc.integrations.huggingface.load"
        )

    def call(images: list[Tensor]) -> Any:
        pictures = [to_pil(from_float(image, torch.uint8)) for image in images]
        inputs = processor(pictures, return_tensors="pt")
        outputs = model(**{name: _beside(value, model) for name, value in inputs.items()})
        if "pred_boxes" not in outputs:
            return outputs.logits
        sizes = [tuple(image.shape[-2:]) for image in images]
        return processor.post_process_object_detection(outputs, _LEAST_SCORE, sizes)

    return Model(
        call,
        (model,),
        config.id2label,
        attaching=f"{_ATTACH}(model, processor, {{layer}}, augment=None)",
        detaching="torchcc.detach(model).layer[-1]" if hasattr(config, "torchcc") else None,
        training=f"{_ATTACH}(model, processor)",
        fitting=f"{_ATTACH}(model, processor, augment={_FIT})",
    )

"""The files that drawing tools save for each picture: Pascal VOC's and LabelMe's."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from torchcc.io.objects.photo import Box, Photo, around, as_number, of_pixels, reading
from torchcc.io.text import read_text

_NO_AREA = ("point", "points", "line", "linestrip")


def read_voc(path: Path, file: Path) -> Photo:
    """A difficult object counts neither way, as a crowd does."""
    text = read_text(path)
    with reading(path, "Pascal VOC's annotation"):
        root, boxes = ElementTree.fromstring(text.strip()), []
        if root.tag != "annotation":
            raise KeyError("<annotation>")
        for one in root.iterfind("object"):
            corners = [float(_text(one, f"bndbox/{x}")) for x in ("xmin", "ymin", "xmax", "ymax")]
            name, is_hard = _text(one, "name"), bool(as_number(one.findtext("difficult")))
            boxes.append(Box(around([corners[:2], corners[2:]]), name, as_number(name), is_hard))
        return of_pixels(file, boxes, root.findtext("size/width"), root.findtext("size/height"))


def _text(element: ElementTree.Element, place: str) -> str:
    if not (text := element.findtext(place, "").strip()):
        raise KeyError(place)
    return text


def read_labelme(path: Path, file: Path) -> Photo:
    """Each shape with an area becomes its box, as do the shapes of one group and class together."""
    text = read_text(path)
    with reading(path, "LabelMe's shapes"):
        content = json.loads(text)
        objects: dict[tuple[str, Any], list[Any]] = defaultdict(list)
        for index, shape in enumerate(content["shapes"]):
            points, group = shape["points"], shape.get("group_id")
            if shape.get("shape_type") == "circle":
                (x, y), radius = points[0], math.dist(*points)
                points = [(x - radius, y - radius), (x + radius, y + radius)]
            if shape.get("shape_type") not in _NO_AREA:
                objects[shape["label"].strip(), (index,) if group is None else group] += points
        boxes = [Box(around(found), name, as_number(name)) for (name, _), found in objects.items()]
        return of_pixels(file, boxes, content.get("imageWidth"), content.get("imageHeight"))

"""Tests against real frameworks: ``make test-frameworks``. Nothing here may reach a network."""

import os
import shutil
import socket
import tempfile
from pathlib import Path

import pytest
from matplotlib import font_manager
from PIL import Image
from skimage import data

# The frameworks read these when they are imported.
HOME = Path(tempfile.mkdtemp(prefix="torchcc-frameworks-"))
os.environ |= {
    "HF_HOME": str(HOME / "huggingface"),
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_HUB_OFFLINE": "1",
    "OPENVINO_TELEMETRY_OPTOUT": "1",
    "YOLO_AUTOINSTALL": "false",
    "YOLO_CONFIG_DIR": str(HOME),
    "YOLO_OFFLINE": "1",
}

# Ultralytics downloads this font, even when offline, unless it finds one.
(HOME / "Ultralytics").mkdir()
shutil.copy(font_manager.findfont("DejaVu Sans"), HOME / "Ultralytics" / "Arial.ttf")


def pytest_unconfigure():
    shutil.rmtree(HOME, ignore_errors=True)


def pytest_collection_modifyitems(items):
    """The frameworks warn of much, and leave files open; only torchcc's own warnings count."""
    ours = "error::torchcc.kernels.notices.TorchccWarning"
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.filterwarnings("ignore", ours))


@pytest.fixture(autouse=True)
def _offline(monkeypatch):
    attempts = []

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise OSError("these tests are offline")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    yield
    assert attempts == []


@pytest.fixture(autouse=True)
def _photographs(tmp_path, monkeypatch):
    """Work in a folder that holds the two files that recipes read."""
    monkeypatch.chdir(tmp_path)
    warm = (data.astronaut()[:384] * (1.0, 0.85, 0.6)).astype("uint8")
    Image.fromarray(warm).resize((96, 56)).save("photo.jpg")
    Image.fromarray(data.coffee()).resize((48, 64)).save("reference.jpg")

import re

import torchcc
from tests.transfer.scenes import photograph
from torchcc.balance import cast_network
from torchcc.estimators.learned.weight_files import read_weights
from training import cast


def test_a_short_run_learns_to_remove_casts_and_writes_weights(tmp_path, capsys):
    (photos := tmp_path / "photos").mkdir()
    for index in range(10):
        torchcc.io.write_image(photos / f"{index}.png", photograph("astronaut")[:, ::2, ::2])
    output = tmp_path / "cast.safetensors"
    cast.main([str(photos), "--output", str(output), "--batches", "2", "--steps", "150"])
    before, after = re.search(r"from (\S+) to (\S+)", capsys.readouterr().out).groups()
    assert float(after) < 0.6 * float(before)
    assert read_weights(output, "cast", cast_network.SHAPES)["answer"].any()

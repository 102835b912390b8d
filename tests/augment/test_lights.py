import torch

import torchcc


def test_one_draw_gets_the_matrix_that_it_gets_in_a_batch():
    layer = torchcc.RandomIlluminant((1200, 50_000), tint=(-0.03, 0.03), exposure=(-2, 2))
    images = torch.rand(200, 3, 1, 1)
    params = layer.draw(images)
    singles = [
        layer.lights.matrix({name: value[i] for name, value in params.items()}, images)
        for i in range(200)
    ]
    torch.testing.assert_close(torch.stack(singles), layer.lights.matrix(params, images))

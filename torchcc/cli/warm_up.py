"""``torchcc warm-up``."""

from torchcc.cli.talking import say


def warm_up() -> None:
    """Compile the CPU's kernels now, as in a Docker image, so that no first call waits."""
    import torch

    import torchcc
    from torchcc.kernels import dispatch

    if not dispatch.ALLOWED:
        raise ValueError("TORCHCC_NO_KERNELS is set, so there is nothing to compile")
    picture = torch.nn.functional.pad(torch.rand(3, 32, 32), (8, 8), value=0.5)
    layers = [
        *(torchcc.NormalizeLight(), torchcc.RandomLight(), torchcc.RandomIlluminant()),
        *(torchcc.WhiteBalance(name) for name in ("auto", "learned")),
        torchcc.WhiteBalance("gray-world", adaptation="bradford"),
        *(torchcc.ColorTransfer(picture, method=name) for name in ("pca", "monge-kantorovich")),
    ]
    with dispatch.using_kernels(True):
        for layer in layers:
            layer(picture)
            layer((255 * picture).byte())
        torchcc.functional.apply_matrix(picture.requires_grad_(), torch.eye(3)).sum().backward()
    say("The kernels for uint8 and float32 images are compiled.")

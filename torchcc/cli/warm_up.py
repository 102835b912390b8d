"""``torchcc warm-up``."""

from torchcc.cli.console import say


def warm_up() -> None:
    """Compile the CPU's kernels now, as in a Docker image, so that no first call waits."""
    import torch

    from torchcc.augment.illuminant import RandomIlluminant
    from torchcc.augment.random_light import RandomLight
    from torchcc.balance.normalize_light import NormalizeLight
    from torchcc.balance.restore_light import RestoreLight
    from torchcc.balance.white_balance import WhiteBalance
    from torchcc.core.pixels import apply_matrix
    from torchcc.kernels import dispatch
    from torchcc.transfer.layer import ColorTransfer

    if not dispatch.ALLOWED:
        raise ValueError("TORCHCC_NO_KERNELS is set, so there is nothing to compile")
    picture = torch.nn.functional.pad(torch.rand(3, 32, 32), (8, 8), value=0.5)
    layers = [
        *(NormalizeLight(), RestoreLight(), RandomLight(), RandomIlluminant(padding=0.5)),
        *(WhiteBalance(name) for name in ("auto", "learned")),
        WhiteBalance("gray-world", adaptation="bradford"),
        *(ColorTransfer(picture, method=name) for name in ("pca", "monge-kantorovich")),
    ]
    with dispatch.using_kernels(True):
        for layer in layers:
            layer(picture)
            layer((255 * picture).byte())
        apply_matrix(picture.requires_grad_(), torch.eye(3)).sum().backward()
    say("The kernels for uint8 and float32 images are compiled.")

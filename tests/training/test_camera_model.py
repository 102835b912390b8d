import torch
from torch.testing import assert_close

from torchcc.augment import white_balance
from training.camera_model import fit_lamps


def test_the_fits_are_near_the_constants_of_the_lamps(shared):
    for name, fitted in fit_lamps(shared).items():
        # The constants differ from the identity, or from no shift, by 0.18 and more.
        assert_close(fitted, torch.tensor(getattr(white_balance, name)), rtol=0, atol=0.08)
